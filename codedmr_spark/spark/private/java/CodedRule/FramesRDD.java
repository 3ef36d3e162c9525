// The map side of a coded exchange: rows, to which Spark's own code has given their partitions, become frames.

package codedmr.sql;

import com.github.luben.zstd.*;
import java.io.*;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.catalyst.expressions.UnsafeRow;
import org.apache.spark.sql.execution.metric.SQLMetric;
import org.apache.spark.unsafe.Platform;
import org.apache.spark.util.*;

/** What one split's map made. `sparkBytes` has about what Spark's own shuffle would write for each partition. */
class Account {
    static final int SPLIT = 0, ROWS = 1, ROW_BYTES = 2, FRAME_BYTES = 3, PARTITIONS = 4;

    static long[] sparkBytes(long[] account) { return Arrays.copyOfRange(account, PARTITIONS, account.length); }
}

/**
 * Each split's frames. The first turn gives accounts. A later one has none, adds nothing to Spark's metrics, and ends
 * with an empty frame if it fails.
 */
class FramesRDD extends RDD {
    private final RDD pairs;
    final int fields, partitionCount;
    final String sparkCodec;
    final CollectionAccumulator accounts;

    FramesRDD(RDD pairs, int fields, int partitionCount, String sparkCodec, CollectionAccumulator accounts) {
        super(pairs, scala.reflect.ClassTag$.MODULE$.apply(byte[].class));
        this.pairs = pairs;
        this.fields = fields;
        this.partitionCount = partitionCount;
        this.sparkCodec = sparkCodec;
        this.accounts = accounts;
    }

    public Partition[] getPartitions() { return pairs.partitions(); }

    public scala.collection.Iterator compute(Partition split, TaskContext task) {
        // Listeners run last to first, so this one sees all that operators add as they end.
        if (accounts == null) task.addTaskCompletionListener((TaskCompletionListener) new MetricsEraser());
        return scala.collection.JavaConverters.asScalaIterator((Iterator) new Framer(this, pairs, split, task));
    }
}

class MetricsEraser implements TaskCompletionListener {
    public void onTaskCompletion(TaskContext task) {
        for (scala.collection.Iterator each = task.taskMetrics().accumulators().iterator(); each.hasNext();) {
            Object accumulator = each.next();
            if (accumulator instanceof SQLMetric) ((SQLMetric) accumulator).reset();
        }
    }
}

/** Gathers a bounded number of bytes of rows, sorts them by partition, and frames them. */
class Framer implements Iterator {
    private static final int GATHERED_BYTES = 16 << 20, GATHERED_ROWS = 1 << 20, FRAME_BYTES = 1 << 20;
    private static final int FRAMES_FOR_EACH_SAMPLE = 32;
    private final FramesRDD owner;
    private final RDD pairs;
    private final Partition split;
    private final TaskContext task;
    private final FrameCodec codec;
    private final RowBatch gathered = new RowBatch(), framed = new RowBatch();
    private final ArrayDeque ready = new ArrayDeque();
    private final long[] account;
    private scala.collection.Iterator input;
    private int[] targets = new int[1024];
    private long frames, sampledOurs, sampledSparks;
    private boolean ended;

    Framer(FramesRDD owner, RDD pairs, Partition split, TaskContext task) {
        this.owner = owner;
        this.pairs = pairs;
        this.split = split;
        this.task = task;
        codec = new FrameCodec(owner.fields);
        account = new long[Account.PARTITIONS + owner.partitionCount];
        account[Account.SPLIT] = split.index();
        // PySpark 3 reads on a thread of its own, but operators expect to be started on the task's.
        advance();
    }

    public boolean hasNext() {
        if (ready.isEmpty() && !ended) {
            advance();
            frameAll();
            if (ended && owner.accounts != null) giveAccount();
        }
        return !ready.isEmpty();
    }

    public Object next() {
        hasNext();
        return ready.remove();
    }

    public void remove() { throw new UnsupportedOperationException(); }

    /** Start the input, or gather from it. Spark would not have run a later replica, so one that fails only gives up. */
    private void advance() {
        int number = poseAs(split.index());
        try {
            if (input == null) input = pairs.iterator(split, task);
            else gather();
        } catch (Exception error) {
            if (owner.accounts != null || task.isInterrupted()) Platform.throwException(error);
            org.slf4j.LoggerFactory.getLogger("codedmr").warn("A replica has failed, and is given up", (Throwable) error);
            gathered.count = 0;
            ended = true;
            ready.add(new byte[0]);
        } finally {
            poseAs(number);
        }
    }

    /** Spark deals rows out in turn from the task's number, which must be the split's. Returns the former number. */
    private int poseAs(int number) {
        int former = task.partitionId();
        if (former != number) Fields.set(task, TaskContextImpl.class, "partitionId", Integer.valueOf(number));
        return former;
    }

    private void gather() {
        gathered.count = 0;
        while (gathered.size() < GATHERED_BYTES && gathered.count < GATHERED_ROWS && !(ended = !input.hasNext())) {
            scala.Product2 pair = (scala.Product2) input.next();
            UnsafeRow row = (UnsafeRow) pair._2();
            if (gathered.count == targets.length) targets = Arrays.copyOf(targets, 2 * targets.length);
            targets[gathered.count] = ((Integer) pair._1()).intValue();
            gathered.add(row.getBaseObject(), row.getBaseOffset(), row.getSizeInBytes());
        }
        account[Account.ROWS] += gathered.count;
        account[Account.ROW_BYTES] += gathered.size();
    }

    private void frameAll() {
        int[] places = new int[owner.partitionCount + 1], order = new int[gathered.count];
        for (int row = 0; row < order.length; row++) places[targets[row] + 1]++;
        for (int partition = 1; partition < places.length; partition++) places[partition] += places[partition - 1];
        for (int row = 0; row < order.length; row++) order[places[targets[row]]++] = row;
        ZstdCompressCtx zstd = new ZstdCompressCtx().setLevel(1);
        try {
            for (int partition = 0, place = 0; place < order.length; partition++) {
                while (place < places[partition]) {
                    framed.count = 0;
                    while (place < places[partition] && framed.size() < FRAME_BYTES) framed.add(gathered, order[place++]);
                    add(partition, codec.encode(partition, framed, zstd));
                }
            }
        } finally {
            zstd.close();
        }
    }

    private void add(int partition, byte[] frame) {
        ready.add(frame);
        account[Account.FRAME_BYTES] += frame.length;
        account[Account.PARTITIONS + partition] += frame.length;
        if (owner.accounts != null && frames++ % FRAMES_FOR_EACH_SAMPLE == 0) {
            sampledOurs += frame.length;
            sampledSparks += sizeInSpark(framed);
        }
    }

    /** Adaptive execution merges and splits partitions by their sizes in Spark's format, so it is given those. */
    private void giveAccount() {
        double scale = (double) sampledSparks / Math.max(1L, sampledOurs);
        for (int n = Account.PARTITIONS; n < account.length; n++) account[n] = (long) Math.ceil(account[n] * scale);
        owner.accounts.add(account);
    }

    private int sizeInSpark(RowBatch rows) {
        if (owner.sparkCodec == null) return rows.size() + 4 * rows.count;
        ByteArrayOutputStream packed = new ByteArrayOutputStream();
        org.apache.spark.io.CompressionCodec sparks =
            org.apache.spark.io.CompressionCodec$.MODULE$.createCodec(new SparkConf(false), owner.sparkCodec);
        try {
            DataOutputStream out = new DataOutputStream(new BufferedOutputStream(sparks.compressedOutputStream(packed)));
            for (int row = 0; row < rows.count; row++) {
                out.writeInt(rows.starts[row + 1] - rows.starts[row]);
                out.write(rows.bytes, rows.starts[row], rows.starts[row + 1] - rows.starts[row]);
            }
            out.close();
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        return packed.size();
    }
}
