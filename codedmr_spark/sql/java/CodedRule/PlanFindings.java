// What lies beneath one exchange, as far as it matters for mapping its splits more than once.
//
// Broadcasts and subqueries run once however many replicas read them, so they are not looked into.

package codedmr.sql;

import java.util.*;
import org.apache.spark.sql.catalyst.expressions.*;
import org.apache.spark.sql.catalyst.expressions.objects.StaticInvoke;
import org.apache.spark.sql.catalyst.plans.logical.Aggregate;
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan;
import org.apache.spark.sql.catalyst.plans.physical.*;
import org.apache.spark.sql.catalyst.trees.*;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.adaptive.*;
import org.apache.spark.sql.execution.columnar.*;
import org.apache.spark.sql.execution.datasources.v2.*;
import org.apache.spark.sql.execution.exchange.*;

public class PlanFindings {
    static final TreeNodeTag MARK = new TreeNodeTag("codedmr.mark");
    static final String STREAM = "sql.streaming.queryId";
    private static final String PROFILER = "spark.sql.pyspark.udf.profiler";
    private static final String SQL = "org.apache.spark.sql.";
    private static final Set PLAIN_OPERATORS = words(
        "BroadcastHashJoinExec BroadcastNestedLoopJoinExec CoalesceExec ColumnarToRowExec ExpandExec FilterExec "
        + "GenerateExec HashAggregateExec InputAdapter LocalLimitExec ObjectHashAggregateExec ProjectExec SampleExec "
        + "RowToColumnarExec "
        + "ShuffledHashJoinExec SortAggregateExec SortExec SortMergeJoinExec UnionExec WholeStageCodegenExec WindowExec "
        + "WindowGroupLimitExec");
    private static final Set PYTHON_OPERATORS = words(
        "ArrowEvalPythonExec BatchEvalPythonExec MapInArrowExec MapInPandasExec PythonMapInArrowExec");
    private static final String USER_CODE = ".*(UDF|UDAF|UDTF|Aggregator|Reflection|ApplyFunction|V2Aggregate).*";
    /** The name of each kind of finding, and the first operator or expression of that kind. */
    private final Map found = new TreeMap();
    final Set marks = new TreeSet();
    private final List functions = new ArrayList(), rdds = new ArrayList();
    private final String label;
    private final boolean isProfiled;
    private QueryExecution query;
    private double bytes = -1;

    /** `query` may be null, and is needed only to find the marks that the optimiser has dropped. */
    PlanFindings(ShuffleExchangeExec exchange, QueryExecution query, boolean streaming) {
        this.query = query;
        isProfiled = exchange.conf().contains(PROFILER);
        Partitioning partitioning = exchange.outputPartitioning();
        label = Sources.names(exchange.child()) + " by " + partitioning.toString().replaceAll("#\\d+L?", "");
        if (streaming) note("streaming", "");
        if (partitioning.numPartitions() == 1) note("single", exchange.shuffleOrigin().toString());
        /*pipelined: if (exchange.pipelined()) note("streaming", ""); */
        if (partitioning instanceof Expression) look((Expression) partitioning);
        visit(exchange.child());
        this.query = null;
    }

    /** Those of every exchange that a plan would run, in that order. A cache that is yet to be filled has some too. */
    static List survey(SparkPlan plan, QueryExecution query) {
        List all = new ArrayList();
        collect(plan, query, true, all, new HashSet());
        return all;
    }

    private static void collect(SparkPlan plan, QueryExecution query, boolean forRows, List all, Set seen) {
        if (plan instanceof InMemoryTableScanExec) {
            CachedRDDBuilder cache = ((InMemoryTableScanExec) plan).relation().cacheBuilder();
            if (!cache.isCachedColumnBuffersLoaded() && seen.add(Integer.valueOf(cache.cachedPlan().id()))) {
                collect(cache.cachedPlan(), query, false, all, new HashSet());
            }
        }
        for (Iterator inner = Scala.within(plan).iterator(); inner.hasNext();) collect((SparkPlan) inner.next(), query, forRows, all, seen);
        if (!(plan instanceof ShuffleExchangeExec)) return;
        ShuffleExchangeExec exchange = (ShuffleExchangeExec) plan;
        PlanFindings findings = new PlanFindings(exchange, query, plan.sparkContext().getLocalProperty(STREAM) != null);
        findings.noteDependence(exchange, PartitionDependence.of(exchange, query, forRows && query != null));
        if (!seen.add(plan.canonicalized()) && plan.conf().exchangeReuseEnabled()) findings.note("reused", "");
        all.add(findings);
    }

    /** Note `what` makes Spark's own sizes of the exchange matter to the result, and whether they can be had. */
    void noteDependence(ShuffleExchangeExec exchange, String what) {
        if (what != null) note("partition-dependent", what);
        if (!PartitionDependence.canBeExact(exchange)) note("inexact", "");
    }

    boolean has(String kind) { return found.containsKey(kind); }

    /** The name, Spark's estimate of the bytes, the marks, and then a line for each finding. */
    public String lines() {
        StringBuilder lines = new StringBuilder(label.replaceAll("\\s", " ") + "\n" + bytes + "\n");
        for (Iterator each = marks.iterator(); each.hasNext();) lines.append(each.next()).append(' ');
        for (Iterator each = found.entrySet().iterator(); each.hasNext();) lines.append('\n').append(each.next());
        return lines.toString();
    }

    /** The Python functions that the map calls. */
    public List functions() { return functions; }

    /** The RDDs that it scans. */
    public List rdds() { return rdds; }

    private void visit(SparkPlan plan) {
        if (plan instanceof ReusedExchangeExec) plan = ((ReusedExchangeExec) plan).child();
        if (plan instanceof BroadcastExchangeLike || plan instanceof BroadcastQueryStageExec) return;
        if (plan instanceof ShuffleExchangeLike || plan instanceof ShuffleQueryStageExec) note("shuffled", "");
        String name = plan.getClass().getSimpleName();
        List children = plan instanceof ShuffleQueryStageExec ? Scala.within(plan) : Scala.children(plan);
        LogicalPlan logical = plan.logicalLink().isDefined() ? (LogicalPlan) plan.logicalLink().get() : null;
        // A distinct count ends in one row, but its first exchange carries every distinct value.
        boolean isOneRow = logical instanceof Aggregate && ((Aggregate) logical).groupingExpressions().isEmpty();
        if (bytes < 0 && logical != null && !isOneRow) bytes = logical.stats().sizeInBytes().doubleValue();
        boolean isSparks = plan.getClass().getName().startsWith(SQL);
        if (children.isEmpty()) source(plan);
        else if (name.equals("CollectMetricsExec")) note("observed", name);
        else if (isSparks && PYTHON_OPERATORS.contains(name)) note("python", plan.nodeName());
        else if (!isSparks || !PLAIN_OPERATORS.contains(name)) note("operator", plan.nodeName());
        for (Iterator each = Scala.list(plan.expressions()).iterator(); each.hasNext();) look((Expression) each.next());
        for (Iterator each = children.iterator(); each.hasNext();) visit((SparkPlan) each.next());
    }

    private void source(SparkPlan plan) {
        if (plan.logicalLink().isDefined()) readMarks((TreeNode) plan.logicalLink().get());
        if (query != null) traceMarks(plan.outputSet(), query.withCachedData());
        if (plan instanceof RDDScanExec) rdds.add(((RDDScanExec) plan).rdd());
        if (plan instanceof ExternalRDDScanExec) rdds.add(((ExternalRDDScanExec) plan).rdd());
        String unknown = Sources.unknown(plan);
        if (unknown != null) note(plan instanceof RDDScanExec ? "rdd" : "source", unknown);
    }

    private void readMarks(TreeNode plan) {
        scala.Option mark = plan.getTagValue(MARK);
        if (mark.isDefined()) marks.add(mark.get());
        if (plan instanceof LogicalQueryStage) readMarks(((LogicalQueryStage) plan).logicalPlan());
        if (plan instanceof InMemoryRelation && !repeats(((InMemoryRelation) plan).cachedPlan())) note("unstable", "");
        for (Iterator each = Scala.children(plan).iterator(); each.hasNext();) readMarks((TreeNode) each.next());
    }

    /**
     * A source loses its mark when the optimiser replaces it, but keeps its columns, so they are looked for in the plan
     * from before that. Returns the mark of the node's rows, or null.
     */
    private Object traceMarks(AttributeSet columns, LogicalPlan earlier) {
        List children = Scala.children(earlier);
        Object mark = null;
        for (int n = 0; n < children.size(); n++) mark = traceMarks(columns, (LogicalPlan) children.get(n));
        if (children.size() > 1) mark = null;
        if (earlier.getTagValue(MARK).isDefined()) mark = earlier.getTagValue(MARK).get();
        if (mark != null && !columns.intersect(earlier.outputSet()).isEmpty()) marks.add(mark);
        return mark;
    }

    private static boolean repeats(SparkPlan plan) {
        if (plan instanceof InMemoryTableScanExec) return repeats(((InMemoryTableScanExec) plan).relation().cachedPlan());
        boolean repeats = plan.deterministic();
        for (Iterator each = Scala.within(plan).iterator(); repeats && each.hasNext();) repeats = repeats((SparkPlan) each.next());
        return repeats;
    }

    private void look(Expression expression) {
        if (expression instanceof PlanExpression) return;
        for (Iterator each = Scala.children(expression).iterator(); each.hasNext();) look((Expression) each.next());
        String name = expression.getClass().getName();
        boolean isSparks = name.startsWith(SQL + "catalyst.") || name.startsWith(SQL + "execution.");
        if (expression instanceof PythonFuncExpression) {
            functions.add(((PythonFuncExpression) expression).func());
            note("python", expression.prettyName());
            if (isProfiled) note("profiled", PROFILER);
        } else if (!isSparks || name.matches(USER_CODE) || callsOut(expression)) {
            note("jvm", expression.prettyName());
        }
        if (!expression.deterministic()) note("random", expression.prettyName());
    }

    /** Spark calls a catalog's functions, and some of its own, by naming a class or an object. */
    private static boolean callsOut(Expression expression) {
        Class called = expression instanceof StaticInvoke ? ((StaticInvoke) expression).staticObject() : null;
        if (expression instanceof Literal && expression.dataType() instanceof org.apache.spark.sql.types.ObjectType) {
            Object value = ((Literal) expression).value();
            called = value == null ? null : value.getClass();
        }
        return called != null && !called.getName().matches("(org\\.apache\\.spark|java|scala)\\..*");
    }

    private void note(String kind, String what) { if (!has(kind)) found.put(kind, what.replaceAll("\\s", " ")); }

    private static Set words(String text) { return new HashSet(Arrays.asList((Object[]) text.split(" "))); }
}
