// A metric of an exchange that the driver sets, and Spark's UI shows. It holds no plan, so it keeps no shuffle alive.

package codedmr.sql;

import java.util.*;
import org.apache.spark.*;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.metric.*;

public class DriverMetric {
    private final SparkContext context;
    private final SQLMetric metric;
    private final String execution;
    private long shown;

    DriverMetric(SparkPlan plan, String name, String execution) {
        context = plan.sparkContext();
        metric = (SQLMetric) plan.metrics().apply(name);
        this.execution = execution;
    }

    /** The UI adds up what it is told, so it is told the change. */
    public synchronized void set(long value) {
        long change = value - shown;
        if (change <= 0) return;
        metric.set(shown = value);
        scala.Tuple2 update = new scala.Tuple2(Long.valueOf(metric.id()), Long.valueOf(change));
        SQLMetrics.postDriverMetricsUpdatedByValue(context, execution, Scala.maybe(update));
    }
}
