// A job that runs while a query waits for a slow delivery. Spark cancels only jobs, so without one a cancel would be lost.
//
// Its task holds a core, so it ends before tasks that are pinned there would go elsewhere. The next one queues behind those.

package codedmr.broadcast;

import java.util.*;
import java.util.concurrent.*;
import org.apache.spark.*;
import org.apache.spark.api.java.JavaRDD;

class StandIn {
    static final String EXECUTION = "spark.sql.execution.id";
    /** A turn is shorter than `spark.locality.wait` is by default. */
    static final long TURN_MILLISECONDS = 2000L;
    private static final long GLANCE_MILLISECONDS = 250L;
    private final SparkContext context;
    private Future job;
    private long startedAt;

    StandIn(SparkContext context) { this.context = context; }

    /** Wait a moment for a delivery, and keep a job running if it has not ended. Returns whether to go on waiting. */
    boolean await(Future delivery, Pieces pieces) throws InterruptedException {
        glance(job == null || job.isDone() ? delivery : job);
        if (delivery.isDone() || cancellation() != null) return false;
        boolean isDue = job == null || job.isDone() && System.currentTimeMillis() - startedAt >= TURN_MILLISECONDS;
        if (isDue && pieces.arrival != null && context.getLocalProperty(EXECUTION) != null) start(pieces.arrival);
        return true;
    }

    /** Throw Spark's error if the job has been cancelled. */
    void passOnCancellation() {
        Throwable cancellation = cancellation();
        if (cancellation != null) org.apache.spark.unsafe.Platform.throwException(cancellation);
    }

    private static void glance(Future future) throws InterruptedException {
        try {
            future.get(GLANCE_MILLISECONDS, TimeUnit.MILLISECONDS);
        } catch (ExecutionException error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").debug("A wait for a broadcast has ended.", (Throwable) error);
        } catch (TimeoutException running) {
            return;
        }
    }

    /** It has this thread's group and tags. It is no part of the query, which it may outlast. */
    private void start(JavaRDD task) {
        startedAt = System.currentTimeMillis();
        Properties own = context.getLocalProperties(), lent = org.apache.spark.util.Utils.cloneProperties(own);
        lent.remove(EXECUTION);
        lent.setProperty("spark.job.description", "codedmr: carry a broadcast");
        context.setLocalProperties(lent);
        try {
            job = task.countAsync();
        } finally {
            context.setLocalProperties(own);
        }
    }

    private Throwable cancellation() {
        try {
            if (job != null && job.isDone()) job.get();
            return null;
        } catch (Exception error) {
            return String.valueOf(error.getCause()).matches("(?s).*Job \\d+ cancelled.*") ? error.getCause() : null;
        }
    }
}
