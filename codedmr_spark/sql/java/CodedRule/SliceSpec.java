// What each task reads of an exchange, as adaptive execution has merged, split or localised its partitions.

package codedmr.sql;

import java.util.*;
import org.apache.spark.sql.execution.*;

/** A range of partitions, of a range of splits. */
class SliceSpec {
    int firstPartition, endPartition, firstSplit, endSplit;
    /** The partition beside whose reducer the task runs, or -1 if it runs where its splits were mapped. */
    int anchor = -1;

    SliceSpec(ShufflePartitionSpec spec, int splits) {
        if (spec instanceof CoalescedPartitionSpec) {
            CoalescedPartitionSpec merged = (CoalescedPartitionSpec) spec;
            set(merged.startReducerIndex(), merged.endReducerIndex(), 0, splits);
            anchor = Math.max(0, (firstPartition + endPartition - 1) / 2);
        } else if (spec instanceof PartialReducerPartitionSpec) {
            PartialReducerPartitionSpec part = (PartialReducerPartitionSpec) spec;
            set(part.reducerIndex(), part.reducerIndex() + 1, part.startMapIndex(), part.endMapIndex());
        } else if (spec instanceof PartialMapperPartitionSpec) {
            PartialMapperPartitionSpec local = (PartialMapperPartitionSpec) spec;
            set(local.startReducerIndex(), local.endReducerIndex(), local.mapIndex(), local.mapIndex() + 1);
        } else {
            CoalescedMapperPartitionSpec local = (CoalescedMapperPartitionSpec) spec;
            set(0, local.numReducers(), local.startMapIndex(), local.endMapIndex());
        }
    }

    /** One spec for each partition, which is how an exchange is read if adaptive execution has no say. */
    static ShufflePartitionSpec[] whole(int partitions) {
        ShufflePartitionSpec[] specs = new ShufflePartitionSpec[partitions];
        for (int n = 0; n < partitions; n++) specs[n] = new CoalescedPartitionSpec(n, n + 1, scala.Option.empty());
        return specs;
    }

    /** A line for each spec, which rule.py reads. */
    static String lines(ShufflePartitionSpec[] specs, int splits) {
        StringBuilder lines = new StringBuilder();
        for (int n = 0; n < specs.length; n++) {
            SliceSpec each = new SliceSpec(specs[n], splits);
            lines.append(each.firstPartition + " " + each.endPartition + " " + each.firstSplit + " " + each.endSplit);
            lines.append(" " + each.anchor + "\n");
        }
        return lines.toString();
    }

    private void set(int firstPartition, int endPartition, int firstSplit, int endSplit) {
        this.firstPartition = firstPartition;
        this.endPartition = endPartition;
        this.firstSplit = firstSplit;
        this.endSplit = endSplit;
    }
}
