// Spark runs a join's task where the first side that has a preference wants it, and its own shuffles often have one.
// Where only one side was coded, the other is therefore made to prefer the servers that the coded side was sent to.
// Of two sides that each stayed on one server, the smaller goes to the larger.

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
    static final long SPREAD = Long.MAX_VALUE;
    volatile List locations;
    /** Its bytes if they stay on one server, or else `SPREAD`. */
    volatile long weight;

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

    /** Those of each exchange whose partitions pass up through `plan`. */
    static List beneath(SparkPlan plan, ShufflePartitionSpec[] specs) {
        List found = new ArrayList();
        if (plan instanceof CodedExchange) {
            CodedExchange exchange = (CodedExchange) plan;
            if (exchange.isLeftToSpark()) return found;
            found.add(new Pins(exchange.reducers, specs == null ? SliceSpec.whole(exchange.outputPartitioning().numPartitions()) : specs));
            return found;
        }
        if (plan instanceof ShuffleQueryStageExec) return beneath(((ShuffleQueryStageExec) plan).plan(), specs);
        if (plan instanceof ReusedExchangeExec) return beneath(((ReusedExchangeExec) plan).child(), specs);
        if (plan instanceof Exchange || plan instanceof UnionExec || plan.getClass() == CoalesceExec.class) return found;
        if (plan instanceof AQEShuffleReadExec) {
            List read = Scala.list(((AQEShuffleReadExec) plan).partitionSpecs());
            specs = (ShufflePartitionSpec[]) read.toArray(new ShufflePartitionSpec[0]);
        }
        for (Iterator children = Scala.children(plan).iterator(); children.hasNext();) {
            found.addAll(beneath((SparkPlan) children.next(), specs));
        }
        return found;
    }

    /** Those of `other` that the tasks of `own` should follow, or null. Spark's own shuffle follows only what is spread. */
    static Pins toFollow(List own, List other) {
        Pins mine = weightiest(own), theirs = weightiest(other);
        if (theirs == null) return null;
        return (mine == null ? theirs.reducers.weight == Reducers.SPREAD : theirs.reducers.weight > mine.reducers.weight) ? theirs : null;
    }

    /** Of those that have been coded. */
    static Pins weightiest(List all) {
        Pins best = null;
        for (Iterator rest = all.iterator(); rest.hasNext();) {
            Pins each = (Pins) rest.next();
            if (each.reducers.locations != null && (best == null || each.reducers.weight > best.reducers.weight)) best = each;
        }
        return best;
    }

    Object location(int task) {
        int anchor = task < specs.length ? new SliceSpec(specs[task], 0).anchor : -1;
        return anchor < 0 ? null : reducers.locations.get(anchor);
    }
}

class PinnedRDD extends RDD {
    private final RDD source;
    private final transient List own, other;

    PinnedRDD(RDD source, List own, List other) {
        super(source, source.elementClassTag());
        this.source = source;
        this.own = own;
        this.other = other;
    }

    public Partition[] getPartitions() { return source.partitions(); }

    public SEQ getPreferredLocations(Partition task) {
        Pins pins = Pins.toFollow(own, other);
        return Scala.maybe(pins == null ? null : pins.location(task.index()));
    }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) { return source.iterator(partition, task); }
}

/** Its child's rows, unchanged. It extends one of Spark's operators only to inherit what Scala generates for them. */
class BesideCodedExchange extends CoalesceExec {
    private final transient CodedRule rule;
    private final transient List own, other;

    BesideCodedExchange(SparkPlan child, CodedRule rule, List own, List other) {
        super(1, child);
        this.rule = rule;
        this.own = own;
        this.other = other;
    }

    /** The sides of an operator that pairs partitions, with one of these over a side that may have to follow the other. */
    static List paired(SparkPlan operator, List sides, CodedRule rule) {
        if (sides.size() != 2) return sides;
        List needs = Scala.list(operator.requiredChildDistribution());
        if (!(needs.get(0) instanceof ClusteredDistribution && needs.get(1) instanceof ClusteredDistribution)) return sides;
        List left = Pins.beneath((SparkPlan) sides.get(0), null), right = Pins.beneath((SparkPlan) sides.get(1), null);
        List paired = new ArrayList(sides);
        // Without adaptive execution, either side may yet be left to Spark.
        if (!right.isEmpty() && (Pins.weightiest(left) == null || Pins.toFollow(left, right) != null)) {
            paired.set(0, new BesideCodedExchange((SparkPlan) sides.get(0), rule, left, right));
        }
        if (!left.isEmpty() && right.isEmpty()) paired.set(1, new BesideCodedExchange((SparkPlan) sides.get(1), rule, right, left));
        return paired;
    }

    public RDD doExecute() {
        RDD rows = child().execute();
        return rule.isShipped() ? new PinnedRDD(rows, own, other) : rows;
    }

    public String nodeName() { return "BesideCodedExchange"; }

    public scala.collection.Iterator stringArgs() { return Scala.seq(new ArrayList()).iterator(); }

    public Partitioning outputPartitioning() { return child().outputPartitioning(); }

    public SEQ outputOrdering() { return child().outputOrdering(); }

    public CoalesceExec withNewChildInternal(SparkPlan child) { return new BesideCodedExchange(child, rule, own, other); }

    public SparkPlan makeCopy(Object[] arguments) { return withNewChildInternal((SparkPlan) arguments[1]); }

    public scala.collection.immutable.List jsonFields() { return new CoalesceExec(1, child()).jsonFields(); }

    public QueryPlan doCanonicalize() { return child().canonicalized(); }

    public boolean canEqual(Object other) { return this == other; }

    public boolean equals(Object other) { return this == other; }

    /** Plans travel in tasks, and an executor may lack this class. */
    public Object writeReplace() { return child(); }
}
