// The rule on the physical plan, and the door through which Python reaches the classes of this folder.
//
// Spark applies columnar rules last: to the whole plan, or under adaptive execution to each stage as it is made. So
// the rule sees exchanges that Spark has settled on, and only after Spark has looked for an equal one to reuse.

package codedmr.sql;

import java.util.*;
import java.util.concurrent.*;
import java.util.function.Function;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.SparkSessionExtensions;
import org.apache.spark.sql.catalyst.rules.Rule;
import org.apache.spark.sql.catalyst.trees.*;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.adaptive.*;
import org.apache.spark.sql.execution.exchange.*;
import org.apache.spark.sql.internal.SQLConf;
import org.apache.spark.sql.internal.SessionState;

public class CodedRule extends ColumnarRule {
    private final Set marks = ConcurrentHashMap.newKeySet(), streams = ConcurrentHashMap.newKeySet();
    private final Map extended = new WeakHashMap();
    private volatile Function driver, explainer, onFault;
    private volatile boolean installed, obeysSessions, shipped;

    /** `driver` is offered each exchange when its map is due. `onFault` is told if the rule itself fails. */
    public void connect(Function driver, Function explainer, Function onFault) {
        this.driver = driver;
        this.explainer = explainer;
        this.onFault = onFault;
    }

    /** Add the rule to a session, and to those that will be made from it. A state that is yet to be made will have it. */
    public synchronized void attach(SparkSessionExtensions extensions, SessionState state) {
        if (extended.put(extensions, Boolean.TRUE) == null) extensions.injectColumnar(new Constant(this));
        if (state == null) return;
        List rules = Scala.list(state.columnarRules());
        if (rules.contains(this)) return;
        rules.add(0, this);  // The first is applied last.
        Reflection.set(state, SessionState.class, "columnarRules", Scala.seq(rules));
    }

    /** With `obeysSessions`, a session's own setting may turn the rule off. */
    public void setInstalled(boolean installed, boolean obeysSessions) {
        this.installed = installed;
        this.obeysSessions = obeysSessions;
    }

    /** Note that executors have these classes. */
    public void setShipped() { shipped = true; }

    /** Put a mark on every node of a plan, so that some keep it however Spark optimises. */
    public void mark(TreeNode plan, int mark) {
        plan.setTagValue(PlanFindings.MARK, Integer.valueOf(mark));
        for (Iterator each = Scala.children(plan).iterator(); each.hasNext();) mark((TreeNode) each.next(), mark);
    }

    /** Have the exchanges over a mark offered, whether or not the rule is installed. */
    public void activate(int mark) { marks.add(Integer.valueOf(mark)); }

    /** The findings of each exchange in a plan. */
    public List survey(QueryExecution query) { return PlanFindings.survey(query.executedPlan(), query); }

    /** Spark's numbers for the exchanges that have been offered in a plan. */
    public String offered(SparkPlan plan) {
        StringBuilder numbers = new StringBuilder(plan instanceof CodedExchange ? plan.id() + " " : "");
        for (Iterator each = Scala.within(plan).iterator(); each.hasNext();) numbers.append(offered((SparkPlan) each.next()));
        return numbers.toString();
    }

    public Rule postColumnarTransitions() { return new Rewrite(this); }

    boolean isShipped() { return shipped; }

    void offer(CodedExchange exchange) { Callers.call(driver, exchange); }

    /** A first guess, by which an exchange is named until Python has decided. */
    boolean mayCode(PlanFindings findings, SQLConf conf) {
        boolean isPlain = !findings.has("jvm") && !findings.has("operator") && !findings.has("random") && !findings.has("source") && !findings.has("rdd");
        return isMarked(findings) || isPlain && !findings.has("streaming") && !findings.has("single");
    }

    SparkPlan rewriteSafely(SparkPlan plan) {
        if (!installed && marks.isEmpty()) return plan;
        try {
            SparkPlan rewritten = rewrite(plan, new HashMap());
            return installed && Explained.isWanted() ? explained(rewritten) : rewritten;
        } catch (InterruptedException interrupted) {
            Thread.currentThread().interrupt();
        } catch (Exception fault) {
            report(fault);
        } catch (LinkageError fault) {
            report(fault);
        }
        return plan;
    }

    private void report(final Throwable fault) {
        org.slf4j.LoggerFactory.getLogger("codedmr").info("The rule failed.", fault);
        Callers.call(onFault, fault.toString());
    }

    private SparkPlan explained(SparkPlan plan) throws Exception {
        boolean isAdaptive = plan instanceof AdaptiveSparkPlanExec;
        List found = PlanFindings.survey(plan, isAdaptive ? ((AdaptiveSparkPlanExec) plan).context().qe() : null);
        Object verdicts = found.isEmpty() ? null : Callers.await(explainer, new Object[] {Callers.settings(plan.conf()), found});
        return verdicts == null ? plan : new Explained(plan, (String) verdicts);
    }

    private SparkPlan rewrite(SparkPlan plan, Map reducers) {
        List before = Scala.children(plan), children = new ArrayList();
        for (int n = 0; n < before.size(); n++) children.add(rewrite((SparkPlan) before.get(n), reducers));
        children = BesideCodedExchange.paired(plan, children, this);
        for (int n = 0; n < before.size(); n++) {
            if (children.get(n) == before.get(n)) continue;
            plan = (SparkPlan) plan.withNewChildren(Scala.seq(children));
            break;
        }
        if (plan.getClass() != ShuffleExchangeExec.class) return plan;
        String stream = plan.sparkContext().getLocalProperty(PlanFindings.STREAM);
        String execution = plan.sparkContext().getLocalProperty(SQLExecution.EXECUTION_ID_KEY());
        QueryExecution query = execution == null ? null : SQLExecution.getQueryExecution(Long.parseLong(execution));
        PlanFindings findings = new PlanFindings((ShuffleExchangeExec) plan, marks.isEmpty() ? null : query, stream != null);
        if (!isOffered(findings, stream, plan.conf())) return plan;
        findings.noteDependence((ShuffleExchangeExec) plan, PartitionDependence.of((ShuffleExchangeExec) plan, query));
        // Of equal exchanges Spark runs one, so all must learn where that one's partitions went.
        if (!reducers.containsKey(plan.canonicalized())) reducers.put(plan.canonicalized(), new Reducers());
        return new CodedExchange((ShuffleExchangeExec) plan, this, findings, (Reducers) reducers.get(plan.canonicalized()));
    }

    /** Python also hears of exchanges that it will refuse, so that it can say why; of a streaming query's, only once. */
    private boolean isOffered(PlanFindings findings, String stream, SQLConf conf) {
        if (findings.has("shuffled")) return false;
        if (isMarked(findings)) return true;
        if (!installed || findings.has("single")) return false;
        if (obeysSessions && conf.getConfString(Callers.PREFIX + "sql", "").equals("off")) return false;
        return stream == null || streams.add(stream);
    }

    private boolean isMarked(PlanFindings findings) { return !Collections.disjoint(findings.marks, marks); }
}

class Rewrite extends Rule {
    private final CodedRule rule;

    Rewrite(CodedRule rule) { this.rule = rule; }

    public TreeNode apply(TreeNode plan) { return rule.rewriteSafely((SparkPlan) plan); }
}

class Constant extends scala.runtime.AbstractFunction1 {
    private final Object value;

    Constant(Object value) { this.value = value; }

    public Object apply(Object session) { return value; }
}
