// Spark's own maker of broadcasts, which offers each large one to Python before anything can use it.
//
// The broadcast stays Spark's in every way. An executor that has been given its pieces reads those, and any other
// fetches them as ever. So nothing here needs to succeed, and Spark frees what was delivered.

package codedmr.broadcast;

import java.io.*;
import java.nio.ByteBuffer;
import java.security.MessageDigest;
import java.util.*;
import java.util.concurrent.*;
import java.util.function.Function;
import org.apache.spark.*;
import org.apache.spark.broadcast.*;
import org.apache.spark.network.buffer.ManagedBuffer;
import org.apache.spark.sql.internal.SQLConf;
import org.apache.spark.storage.*;

public class Courier extends TorrentBroadcastFactory {
    private SparkContext context;
    private Function python;
    private long leastBytes;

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
        try {
            Callers.POOL.submit(new Callable() { public Object call() { return carry(pieces, isApart); } }).get(patience(), TimeUnit.MILLISECONDS);
        } catch (InterruptedException interrupted) {
            Thread.currentThread().interrupt();
        } catch (Exception error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("Spark is left to serve a broadcast.", (Throwable) error);
        } finally {
            pieces.isWanted = false;
        }
    }

    Object carry(Pieces pieces, boolean isApart) {
        context.setLocalProperties(new Properties());
        return Callers.call(python, pieces, isApart);
    }

    /** Without adaptive execution a query fails if making its broadcast takes too long, and that includes our time. It gets half. */
    private long patience() {
        SQLConf conf = SQLConf.get();
        String execution = context.getLocalProperty("spark.sql.execution.id");
        if (execution == null || conf.adaptiveExecutionEnabled() && context.getLocalProperty("sql.streaming.queryId") == null) return Long.MAX_VALUE;
        long started = System.currentTimeMillis();
        for (scala.collection.Iterator each = context.statusStore().jobsList((List) null).iterator(); each.hasNext();) {
            org.apache.spark.status.api.v1.JobData job = (org.apache.spark.status.api.v1.JobData) each.next();
            if (isOwn(job) && job.submissionTime().isDefined()) started = Math.min(started, ((Date) job.submissionTime().get()).getTime());
        }
        return Math.max(0L, started + Math.min(conf.broadcastTimeout(), 1L << 40) * 500L - System.currentTimeMillis());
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

/** The pieces that Spark has cut one broadcast into. It holds the broadcast, so that Spark's cleaner waits for Python. */
public class Pieces {
    private static final int HEADER_BYTES = 12, DIGEST_BYTES = 16;
    private final BlockManager blocks = (BlockManager) Env.get("blockManager", BlockManager.class);
    private Broadcast broadcast;
    private int count;
    private long size;
    String settings;
    volatile boolean isWanted = true;

    Pieces(Broadcast broadcast) {
        this.broadcast = broadcast;
        while (blocks.getStatus(name(count)).isDefined()) {
            BlockStatus status = (BlockStatus) blocks.getStatus(name(count++)).get();
            size += Math.max(status.memSize(), status.diskSize());
        }
    }

    public long size() { return size; }

    public String settings() { return settings; }

    /** Whether the broadcast's maker is still waiting. */
    public boolean isWanted() { return isWanted; }

    public void release() { broadcast = null; }

    /** Write them as the blocks of a parcel, whose split and server are the two halves of the broadcast's id. Returns its index. */
    public byte[] write(String path, byte[] key) throws Exception {
        ByteBuffer index = ByteBuffer.allocate(HEADER_BYTES + count * (8 + DIGEST_BYTES)).putLong(broadcast.id()).putInt(count);
        RandomAccessFile file = new RandomAccessFile(path, "rw");
        try {
            file.seek((long) index.capacity());
            for (int n = 0; n < count; n++) {
                byte[] piece = PieceCipher.seal(key, name(n).name(), read(n));
                index.putLong((long) piece.length).put(MessageDigest.getInstance("SHA-256").digest(piece), 0, DIGEST_BYTES);
                file.write(piece);
            }
            file.seek(0L);
            file.write(index.array());
        } finally {
            file.close();
        }
        return index.array();
    }

    private byte[] read(int number) throws IOException {
        ManagedBuffer held = blocks.getLocalBlockData(name(number));
        try {
            byte[] piece = new byte[(int) held.size()];
            held.nioByteBuffer().get(piece);
            return piece;
        } finally {
            held.release();
        }
    }

    private BlockId name(int number) { return new BroadcastBlockId(broadcast.id(), "piece" + number); }
}
