// Says, at the top of a plan that is made only to be shown, what would become of each of its exchanges.

package codedmr.sql;

import java.util.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.catalyst.plans.physical.*;
import org.apache.spark.sql.execution.*;

/** Its child's rows, unchanged. It extends one of Spark's operators only to inherit what Scala generates for them. */
class Explained extends CoalesceExec {
    private final String verdicts;

    Explained(SparkPlan child, String verdicts) {
        super(1, child);
        this.verdicts = verdicts;
    }

    /** Whether this thread plans a whole query for SQL's EXPLAIN, or for `explain()` in a client of Spark Connect. */
    static boolean isWanted() {
        StackTraceElement[] calls = new Throwable().getStackTrace();
        boolean isShown = false;
        for (int n = 0; n < calls.length; n++) {
            String owner = calls[n].getClassName(), method = calls[n].getMethodName();
            if (owner.matches(".*\\.(SQLExecution|PlanSubqueries|PlanDynamicPruningFilters|CacheManager)\\$?")) return false;
            if (owner.endsWith(".ExplainCommand") || owner.endsWith(".SparkConnectAnalyzeHandler")) return isShown;
            isShown |= method.equals("explainString");
        }
        return false;
    }

    public String nodeName() { return "CodedShuffles"; }

    public String simpleString(int fields) { return nodeName() + ("\n" + verdicts).replace("\n", "\n|  "); }

    public String verboseString(int fields) { return simpleString(fields); }

    public String verboseStringWithOperatorId() { return formattedNodeName() + "\n" + verdicts + "\n\n"; }

    public RDD doExecute() { return child().execute(); }

    public Partitioning outputPartitioning() { return child().outputPartitioning(); }

    public SEQ outputOrdering() { return child().outputOrdering(); }

    public CoalesceExec withNewChildInternal(SparkPlan child) { return new Explained(child, verdicts); }

    public SparkPlan makeCopy(Object[] arguments) { return withNewChildInternal((SparkPlan) arguments[1]); }
}
