// The reading side of a coded exchange: tasks that are pinned to servers, and frames that become rows.

package codedmr.sql;

import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.catalyst.InternalRow;
import org.apache.spark.sql.catalyst.expressions.UnsafeRow;
import org.apache.spark.sql.execution.metric.SQLMetric;
import org.apache.spark.unsafe.Platform;

class Numbered implements Partition {
    private final int index;

    Numbered(int index) { this.index = index; }

    public int index() { return index; }

    public int hashCode() { return index; }

    public boolean org$apache$spark$Partition$$super$equals(Object other) { return this == other; }
}

/** Gives every task all manifests. It depends on their shuffles directly, as a barrier stage demands. */
class ManifestsRDD extends RDD {
    private final RDD[] stages;
    private final Partition[] onlyPartitions;
    private final transient List locations;

    ManifestsRDD(List stages, List dependencies, List locations) {
        super(((RDD) stages.get(0)).context(), Scala.seq(dependencies), ((RDD) stages.get(0)).elementClassTag());
        this.stages = (RDD[]) stages.toArray(new RDD[0]);
        this.locations = new ArrayList(locations);
        onlyPartitions = new Partition[stages.size()];
        for (int n = 0; n < onlyPartitions.length; n++) onlyPartitions[n] = this.stages[n].partitions()[0];
    }

    public Partition[] getPartitions() {
        Partition[] tasks = new Partition[locations.size()];
        for (int n = 0; n < tasks.length; n++) tasks[n] = new Numbered(n);
        return tasks;
    }

    public SEQ getPreferredLocations(Partition task) { return Scala.maybe(locations.get(task.index())); }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        List manifests = new ArrayList();
        for (int n = 0; n < stages.length; n++) manifests.addAll(Scala.drain(stages[n].iterator(onlyPartitions[n], task)));
        return scala.collection.JavaConverters.asScalaIterator(manifests.iterator());
    }
}

/** The rows of its parent's frames. */
class RowsRDD extends RDD {
    private final RDD frames;
    private final int fields;
    private final SQLMetric rowsRead;

    RowsRDD(RDD frames, int fields, SQLMetric rowsRead) {
        super(frames, scala.reflect.ClassTag$.MODULE$.apply(InternalRow.class));
        this.frames = frames;
        this.fields = fields;
        this.rowsRead = rowsRead;
    }

    public Partition[] getPartitions() { return frames.partitions(); }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        Iterator rows = new RowReader(frames.iterator(partition, task), fields, rowsRead, task);
        return scala.collection.JavaConverters.asScalaIterator(rows);
    }
}

/** Points one row at each row in turn, as Spark's own reader does. */
class RowReader implements Iterator {
    private final scala.collection.Iterator frames;
    private final FrameCodec codec;
    private final UnsafeRow row;
    private final SQLMetric rowsRead;
    private final TaskContext task;
    private RowBatch rows = new RowBatch();
    private int position;

    RowReader(scala.collection.Iterator frames, int fields, SQLMetric rowsRead, TaskContext task) {
        this.frames = frames;
        this.rowsRead = rowsRead;
        this.task = task;
        codec = new FrameCodec(fields);
        row = new UnsafeRow(fields);
    }

    public boolean hasNext() {
        if (position == rows.count && frames.hasNext()) {
            task.killTaskIfInterrupted();
            rows = codec.decode((byte[]) frames.next());
            rowsRead.add((long) rows.count);
            position = 0;
        }
        return position < rows.count;
    }

    public Object next() {
        if (!hasNext()) throw new NoSuchElementException();
        int start = rows.starts[position++];
        row.pointTo(rows.bytes, (long) Platform.BYTE_ARRAY_OFFSET + start, rows.starts[position] - start);
        return row;
    }

    public void remove() { throw new UnsupportedOperationException(); }
}
