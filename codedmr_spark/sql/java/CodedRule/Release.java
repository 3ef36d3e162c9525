// Says when an exchange's blocks may go before its plan does. It holds no plan, so it keeps no shuffle alive.

package codedmr.sql;

import org.apache.spark.*;
import org.apache.spark.sql.execution.ui.*;

public class Release {
    private final MapOutputTrackerMaster tracker;
    private final int shuffle;
    private final SQLAppStatusStore queries;
    private final String execution;
    volatile boolean isRegistered;

    /** `execution` is the query whose failure frees the blocks, or null. */
    Release(MapOutputTrackerMaster tracker, int shuffle, SQLAppStatusStore queries, String execution) {
        this.tracker = tracker;
        this.shuffle = shuffle;
        this.queries = queries;
        this.execution = execution;
    }

    /** Whether Spark has removed the exchange's own shuffle, as its fileCleanup does, or the query has failed. */
    public boolean isDue() {
        if (isRegistered && tracker.getNumAvailableOutputs(shuffle) == 0) return true;
        scala.Option query = execution == null ? scala.Option.empty() : queries.execution(Long.parseLong(execution));
        if (query.isEmpty()) return false;
        scala.Option error = ((SQLExecutionUIData) query.get()).errorMessage();
        return error.isDefined() && !((String) error.get()).isEmpty();
    }
}
