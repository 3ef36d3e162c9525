// Spark's own maker of broadcasts, which offers each large one to Python before anything can use it.
//
// The broadcast stays Spark's in every way. An executor that has been given its pieces reads those, and any other
// fetches them as ever. So nothing here needs to succeed, and Spark frees what was delivered.

package codedmr.broadcast;

import java.util.*;
import java.util.concurrent.*;
import java.util.function.Function;
import org.apache.spark.*;
import org.apache.spark.broadcast.*;
import org.apache.spark.sql.internal.SQLConf;

public class OfferingFactory extends TorrentBroadcastFactory {
    private SparkContext context;
    private Function python;
    private long leastBytes;
    /** When each running query began to make broadcasts. */
    private final Map starts = new WeakHashMap();

    /** Take the place of the context's own maker. `python` is given the `Pieces` of each broadcast of so many bytes. */
    public void install(SparkContext context, Function python, long leastBytes) throws Exception {
        this.context = context;
        this.python = python;
        this.leastBytes = leastBytes;
        java.lang.reflect.Field factory = BroadcastManager.class.getDeclaredField("broadcastFactory");
        factory.setAccessible(true);
        Object manager = Env.get("broadcastManager", BroadcastManager.class);
        if (factory.get(manager).getClass() == TorrentBroadcastFactory.class) factory.set(manager, this);
    }

    /** Arrays of bytes are the scheduler's own: tasks and the places of maps' outputs. Its threads must never wait. */
    public Broadcast newBroadcast(Object value, boolean isLocal, long id, boolean serializedOnly, scala.reflect.ClassTag tag) {
        Broadcast made = super.newBroadcast(value, isLocal, id, serializedOnly, tag);
        if (value instanceof byte[] || value instanceof byte[][] || Thread.currentThread().getName().startsWith("dag-scheduler")) return made;
        Pieces pieces = new Pieces(made);
        if (pieces.size() >= leastBytes) offer(pieces);
        return made;
    }

    private void offer(final Pieces pieces) {
        final boolean isApart = Callers.isApart();
        pieces.settings = Callers.settings(SQLConf.get());
        StandIn standIn = new StandIn(context);
        try {
            long deadline = deadline();
            if (deadline <= System.currentTimeMillis()) return;
            Future carried = Callers.POOL.submit(new Callable() { public Object call() { return carry(pieces, isApart); } });
            while (standIn.await(carried, pieces) && System.currentTimeMillis() < deadline) continue;
        } catch (InterruptedException interrupted) {
            Thread.currentThread().interrupt();
        } catch (Exception error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("Spark is left to serve a broadcast.", (Throwable) error);
        } finally {
            pieces.isWanted = false;
        }
        standIn.passOnCancellation();
    }

    Object carry(Pieces pieces, boolean isApart) {
        context.setLocalProperties(new Properties());
        return Callers.call(python, pieces, isApart);
    }

    /**
     * Without adaptive execution a query fails if making a broadcast takes too long. That includes our time, and our time for
     * the broadcasts beneath it. So all of a query's broadcasts must arrive in the first quarter of the limit.
     */
    private synchronized long deadline() {
        SQLConf conf = SQLConf.get();
        String execution = context.getLocalProperty(StandIn.EXECUTION);
        if (execution == null || conf.adaptiveExecutionEnabled() && context.getLocalProperty("sql.streaming.queryId") == null) return Long.MAX_VALUE;
        long started = starts.containsKey(execution) ? ((Long) starts.get(execution)).longValue() : System.currentTimeMillis();
        for (scala.collection.Iterator each = context.statusStore().jobsList((List) null).iterator(); each.hasNext();) {
            org.apache.spark.status.api.v1.JobData job = (org.apache.spark.status.api.v1.JobData) each.next();
            if (isOwn(job) && job.submissionTime().isDefined()) started = Math.min(started, ((Date) job.submissionTime().get()).getTime());
        }
        starts.put(execution, Long.valueOf(started));
        return started + Math.min(conf.broadcastTimeout(), 1L << 40) * 250L;
    }

    /** Spark tags the jobs of each broadcast exchange. */
    private boolean isOwn(org.apache.spark.status.api.v1.JobData job) {
        for (scala.collection.Iterator tags = job.jobTags().iterator(); tags.hasNext();) {
            String tag = (String) tags.next();
            if (tag.startsWith("broadcast exchange") && context.getJobTags().contains(tag)) return true;
        }
        return false;
    }
}
