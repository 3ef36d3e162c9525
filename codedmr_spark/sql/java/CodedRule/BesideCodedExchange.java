// Spark runs a join's task where the first side that has a preference wants it, and its own shuffles often have one.
// Where only one side was coded, the other is therefore made to prefer the servers that the coded side was sent to.

package codedmr.sql;

import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.catalyst.plans.QueryPlan;
import org.apache.spark.sql.catalyst.plans.physical.*;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.adaptive.*;
import org.apache.spark.sql.execution.exchange.*;

/** The location of the server of each partition of an exchange. It is null unless the exchange has been coded. */
class Reducers {
    volatile List locations;

    /** From a line for each. An empty line is no preference. */
    static List parse(String lines) {
        List locations = Arrays.asList((Object[]) lines.split("\n", -1));
        Collections.replaceAll(locations, "", null);
        return locations;
    }
}

/** Where the tasks that read a coded exchange run. */
class Pins {
    private final Reducers reducers;
    private final ShufflePartitionSpec[] specs;

    Pins(Reducers reducers, ShufflePartitionSpec[] specs) { this.reducers = reducers; this.specs = specs; }

    /** Those of the exchange whose partitions pass up through `plan`, or null if there is none. */
    static Pins beneath(SparkPlan plan, ShufflePartitionSpec[] specs) {
        if (plan instanceof CodedExchange) {
            CodedExchange exchange = (CodedExchange) plan;
            if (exchange.isLeftToSpark()) return null;
            return new Pins(exchange.reducers, specs == null ? Slice.whole(exchange.outputPartitioning().numPartitions()) : specs);
        }
        if (plan instanceof ShuffleQueryStageExec) return beneath(((ShuffleQueryStageExec) plan).plan(), specs);
        if (plan instanceof ReusedExchangeExec) return beneath(((ReusedExchangeExec) plan).child(), specs);
        if (plan instanceof Exchange || plan instanceof UnionExec || plan.getClass() == CoalesceExec.class) return null;
        if (plan instanceof AQEShuffleReadExec) {
            List read = Scala.list(((AQEShuffleReadExec) plan).partitionSpecs());
            specs = (ShufflePartitionSpec[]) read.toArray(new ShufflePartitionSpec[0]);
        }
        for (Iterator children = Scala.children(plan).iterator(); children.hasNext();) {
            Pins found = beneath((SparkPlan) children.next(), specs);
            if (found != null) return found;
        }
        return null;
    }

    Object location(int task) {
        int anchor = task < specs.length ? new Slice(specs[task], 0).anchor : -1;
        return anchor < 0 || reducers.locations == null ? null : reducers.locations.get(anchor);
    }

    boolean areKnown() { return reducers.locations != null; }
}

class PinnedRDD extends RDD {
    private final RDD source;
    private final transient Pins pins;

    PinnedRDD(RDD source, Pins pins) {
        super(source, source.elementClassTag());
        this.source = source;
        this.pins = pins;
    }

    public Partition[] getPartitions() { return source.partitions(); }

    public SEQ getPreferredLocations(Partition task) { return Scala.maybe(pins.location(task.index())); }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) { return source.iterator(partition, task); }
}

/** Its child's rows, unchanged. It extends one of Spark's operators only to inherit what Scala generates for them. */
class BesideCodedExchange extends CoalesceExec {
    private final transient CodedRule rule;
    private final transient Pins pins;

    BesideCodedExchange(SparkPlan child, CodedRule rule, Pins pins) {
        super(1, child);
        this.rule = rule;
        this.pins = pins;
    }

    /** The sides of an operator that pairs partitions, with one of these over a side that lacks a coded exchange. */
    static List paired(SparkPlan operator, List sides, CodedRule rule) {
        if (sides.size() != 2) return sides;
        List needs = Scala.list(operator.requiredChildDistribution());
        if (!(needs.get(0) instanceof ClusteredDistribution && needs.get(1) instanceof ClusteredDistribution)) return sides;
        Pins left = Pins.beneath((SparkPlan) sides.get(0), null), right = Pins.beneath((SparkPlan) sides.get(1), null);
        List paired = new ArrayList(sides);
        // Without adaptive execution, either side may yet be left to Spark.
        if (right != null && (left == null || !left.areKnown())) {
            paired.set(0, new BesideCodedExchange((SparkPlan) sides.get(0), rule, right));
        }
        if (left != null && right == null) paired.set(1, new BesideCodedExchange((SparkPlan) sides.get(1), rule, left));
        return paired;
    }

    public RDD doExecute() {
        RDD rows = child().execute();
        return rule.isShipped() ? new PinnedRDD(rows, pins) : rows;
    }

    public String nodeName() { return "BesideCodedExchange"; }

    public scala.collection.Iterator stringArgs() { return Scala.seq(new ArrayList()).iterator(); }

    public Partitioning outputPartitioning() { return child().outputPartitioning(); }

    public SEQ outputOrdering() { return child().outputOrdering(); }

    public CoalesceExec withNewChildInternal(SparkPlan child) { return new BesideCodedExchange(child, rule, pins); }

    public SparkPlan makeCopy(Object[] arguments) { return withNewChildInternal((SparkPlan) arguments[1]); }

    public scala.collection.immutable.List jsonFields() { return new CoalesceExec(1, child()).jsonFields(); }

    public QueryPlan doCanonicalize() { return child().canonicalized(); }

    public boolean canEqual(Object other) { return this == other; }

    public boolean equals(Object other) { return this == other; }

    /** Plans travel in tasks, and an executor may lack this class. */
    public Object writeReplace() { return child(); }
}
