// The map side of a coded exchange: rows, to which Spark's own code has given their partitions, become frames.

package codedmr.sql;

import com.github.luben.zstd.*;
import java.io.*;
import java.nio.*;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.catalyst.expressions.*;
import org.apache.spark.sql.execution.metric.SQLMetric;
import org.apache.spark.util.*;

/** What one split's map made. `sparkBytes` has what Spark's own shuffle would write for each partition. */
class Account {
    static final int SPLIT = 0, ROWS = 1, ROW_BYTES = 2, FRAME_BYTES = 3, PARTITIONS = 4;

    static long[] sparkBytes(long[] account) { return Arrays.copyOfRange(account, PARTITIONS, account.length); }
}

/** Each split's frames. The first turn gives accounts. A later one has none, and adds nothing to Spark's metrics. */
class FramesRDD extends RDD {
    private final RDD pairs;
    /** The query's SQL settings. The job that runs a replica may be another query's, or none. */
    private final HashMap settings;
    final int fields, partitionCount;
    final String sparkCodec;
    final CollectionAccumulator accounts;
    /** The columns that choose a row's partition, if the split's routing is wanted. */
    SEQ keys;
    /** Whether accounts must have Spark's sizes to the byte. Otherwise they are scaled from a sample. */
    boolean exact;

    FramesRDD(RDD pairs, HashMap settings, int fields, int partitionCount, String sparkCodec, CollectionAccumulator accounts) {
        super(pairs, scala.reflect.ClassTag$.MODULE$.apply(byte[].class));
        this.pairs = pairs;
        this.settings = settings;
        this.fields = fields;
        this.partitionCount = partitionCount;
        this.sparkCodec = sparkCodec;
        this.accounts = accounts;
    }

    public Partition[] getPartitions() { return pairs.partitions(); }

    public scala.collection.Iterator compute(Partition split, TaskContext task) {
        task.getLocalProperties().putAll(settings);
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
    private final FrameCodec codec;
    private final RowBatch gathered = new RowBatch(), framed = new RowBatch();
    private final ArrayDeque ready = new ArrayDeque();
    private final long[] account;
    private final scala.collection.Iterator input;
    private final SparkSizes exact;
    private final UnsafeProjection keys;
    private int[] targets = new int[1024];
    private long routing, frames, sampledOurs, sampledSparks;
    private boolean ended;

    Framer(FramesRDD owner, RDD pairs, Partition split, TaskContext task) {
        this.owner = owner;
        codec = new FrameCodec(owner.fields);
        account = new long[Account.PARTITIONS + owner.partitionCount];
        account[Account.SPLIT] = split.index();
        exact = owner.exact && owner.accounts != null ? new SparkSizes(owner.fields, owner.partitionCount) : null;
        keys = owner.keys == null ? null : UnsafeProjection.create(owner.keys);
        input = pairs.iterator(split, task);
    }

    public boolean hasNext() {
        if (ready.isEmpty() && !ended) {
            gather();
            frameAll();
            if (ended && keys != null) ready.add(ByteBuffer.allocate(12).putInt(-1).putLong(routing).array());
            if (ended && owner.accounts != null) giveAccount();
        }
        return !ready.isEmpty();
    }

    public Object next() {
        hasNext();
        return ready.remove();
    }

    public void remove() { throw new UnsupportedOperationException(); }

    private void gather() {
        gathered.count = 0;
        while (gathered.size() < GATHERED_BYTES && gathered.count < GATHERED_ROWS && !(ended = !input.hasNext())) {
            scala.Product2 pair = (scala.Product2) input.next();
            UnsafeRow row = (UnsafeRow) pair._2();
            if (gathered.count == targets.length) targets = Arrays.copyOf(targets, 2 * targets.length);
            int partition = targets[gathered.count] = ((Integer) pair._1()).intValue();
            if (exact != null) exact.add(partition, row);
            if (keys != null) routing += XXH64.hashInt(keys.apply((org.apache.spark.sql.catalyst.InternalRow) row).hashCode(), (long) partition);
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
        if (owner.accounts != null && exact == null && frames++ % FRAMES_FOR_EACH_SAMPLE == 0) {
            sampledOurs += frame.length;
            sampledSparks += sizeInSpark(framed);
        }
    }

    /** Adaptive execution merges and splits partitions by their sizes in Spark's format, so it is given those. */
    private void giveAccount() {
        double scale = (double) sampledSparks / Math.max(1L, sampledOurs);
        for (int n = Account.PARTITIONS; n < account.length; n++) {
            account[n] = exact == null ? (long) Math.ceil(account[n] * scale) : exact.finish(n - Account.PARTITIONS);
        }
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
