// The bytes that Spark's own shuffle would write for each partition of one split. Adaptive execution merges and splits
// partitions by them, so where the result depends on how rows fall into partitions they must be exact.

package codedmr.sql;

import java.io.*;
import java.util.*;
import org.apache.spark.serializer.*;
import org.apache.spark.sql.catalyst.expressions.*;
import org.apache.spark.sql.catalyst.plans.logical.Command;
import org.apache.spark.sql.catalyst.plans.logical.LogicalPlan;
import org.apache.spark.sql.catalyst.plans.physical.*;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.columnar.InMemoryRelation;
import org.apache.spark.sql.execution.exchange.*;
import org.apache.spark.storage.ShuffleBlockId;

/** Writes rows to nowhere as Spark's writer for few partitions would: one compressed stream for each. */
class SparkSizes {
    private final SerializerManager streams = serializerManager();
    private final int fields;
    private final ByteCounter[] counters;
    private final OutputStream[] compressed;
    private final SerializationStream[] serialized;

    SparkSizes(int fields, int partitions) {
        this.fields = fields;
        counters = new ByteCounter[partitions];
        compressed = new OutputStream[partitions];
        serialized = new SerializationStream[partitions];
    }

    void add(int partition, UnsafeRow row) {
        if (counters[partition] == null) {
            counters[partition] = new ByteCounter();
            compressed[partition] = streams.wrapStream(new ShuffleBlockId(0, 0L, 0), (OutputStream) counters[partition]);
            serialized[partition] = new UnsafeRowSerializer(fields, null).newInstance().serializeStream(compressed[partition]);
        }
        serialized[partition].writeValue(row, scala.reflect.ClassTag$.MODULE$.AnyRef());
    }

    /** End a partition's stream, and return its size. */
    long finish(int partition) {
        if (counters[partition] == null) return 0;
        try {
            serialized[partition].flush();
            compressed[partition].flush();
            serialized[partition].close();
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        return counters[partition].count;
    }

    private static SerializerManager serializerManager() {
        return (SerializerManager) Env.get("serializerManager", SerializerManager.class);
    }
}

class ByteCounter extends OutputStream {
    long count;

    public void write(int value) { count++; }

    public void write(byte[] bytes, int offset, int length) { count += length; }
}

/** Finds what could tell how adaptive execution has merged an exchange's partitions. */
class PartitionDependence {
    private static final String OPERATORS = "Sample|MapIn.*|.*MapPartitions.*|ScriptTransformation|InMemoryRelation";

    /** What could, or null. `query` is null if the exchange is not known to be part of one. */
    static String of(ShuffleExchangeExec exchange, QueryExecution query) {
        return of(exchange, query, query != null && (query.logical() instanceof Command || isCollecting()));
    }

    /** The same, for a query that is or is not run `forRows` alone. */
    static String of(ShuffleExchangeExec exchange, QueryExecution query, boolean forRows) {
        if (!exchange.conf().adaptiveExecutionEnabled() || exchange.shuffleOrigin() == REPARTITION_BY_NUM$.MODULE$) return null;
        return forRows ? within(query.optimizedPlan()) : "its partitions are handed on";
    }

    /** Whether Spark would write the exchange with one stream for each partition, which is all that can be copied. */
    static boolean canBeExact(ShuffleExchangeExec exchange) {
        org.apache.spark.SparkConf conf = exchange.sparkContext().conf();
        return exchange.outputPartitioning().numPartitions() <= conf.getInt("spark.shuffle.sort.bypassMergeThreshold", 200);
    }

    /** Whether the plan that this thread is adapting is run for its rows alone, and not for an RDD or a cache. */
    private static boolean isCollecting() {
        StackTraceElement[] calls = new Throwable().getStackTrace();
        for (int n = 0; n < calls.length; n++) {
            if (!calls[n].getClassName().endsWith(".AdaptiveSparkPlanExec")) continue;
            if (calls[n].getMethodName().startsWith("doExecute")) return false;
            if (calls[n].getMethodName().matches("execute(Collect|Take|Tail)")) return true;
        }
        return false;
    }

    private static String within(LogicalPlan plan) {
        boolean isFilled = plan instanceof InMemoryRelation && ((InMemoryRelation) plan).cacheBuilder().isCachedColumnBuffersLoaded();
        if (plan.nodeName().matches(OPERATORS) && !isFilled) return plan.nodeName();
        for (Iterator each = Scala.list(plan.expressions()).iterator(); each.hasNext();) {
            String found = within((Expression) each.next());
            if (found != null) return found;
        }
        List inner = Scala.children(plan);
        inner.addAll(Scala.list(plan.subqueries()));
        if (plan instanceof Command) inner.addAll(Scala.list(plan.innerChildren()));
        for (Iterator each = inner.iterator(); each.hasNext();) {
            Object next = each.next();
            String found = next instanceof LogicalPlan ? within((LogicalPlan) next) : null;
            if (found != null) return found;
        }
        return null;
    }

    private static String within(Expression expression) {
        if (expression instanceof PlanExpression) return null;
        for (Iterator each = Scala.children(expression).iterator(); each.hasNext();) {
            String found = within((Expression) each.next());
            if (found != null) return found;
        }
        boolean isUsers = expression instanceof UserDefinedExpression || expression instanceof PythonFuncExpression;
        return isUsers || !expression.deterministic() ? expression.prettyName() : null;
    }
}
