// The reading side of a coded exchange: frames that become rows.

package codedmr.sql;

import java.io.*;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.catalyst.InternalRow;
import org.apache.spark.sql.catalyst.expressions.UnsafeRow;
import org.apache.spark.sql.execution.metric.SQLMetric;
import org.apache.spark.storage.BlockManager;
import org.apache.spark.unsafe.Platform;
import org.apache.spark.util.TaskCompletionListener;

/** The rows of its parent's frames. */
class RowsRDD extends RDD {
    private final RDD frames;
    private final int fields;
    private final SQLMetric rowsRead;

    RowsRDD(RDD frames, int fields, SQLMetric rowsRead) {
        super(frames, scala.reflect.ClassTag$.MODULE$.apply(InternalRow.class));
        this.frames = frames;
        this.fields = fields;
        this.rowsRead = rowsRead;
    }

    public Partition[] getPartitions() { return frames.partitions(); }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        Iterator rows = new RowReader(frames.iterator(partition, task), fields, rowsRead, task);
        task.addTaskCompletionListener((TaskCompletionListener) rows);
        return scala.collection.JavaConverters.asScalaIterator(rows);
    }
}

/** Points one row at each row in turn, as Spark's own reader does. */
class RowReader implements Iterator, TaskCompletionListener {
    private final scala.collection.Iterator frames;
    private final FrameCodec codec;
    private final UnsafeRow row;
    private final SQLMetric rowsRead;
    private final TaskContext task;
    private RowBatch rows = new RowBatch();
    private int position;
    private boolean hasEnded;

    RowReader(scala.collection.Iterator frames, int fields, SQLMetric rowsRead, TaskContext task) {
        this.frames = frames;
        this.rowsRead = rowsRead;
        this.task = task;
        codec = new FrameCodec(fields);
        row = new UnsafeRow(fields);
    }

    public boolean hasNext() {
        if (position == rows.count && frames.hasNext()) {
            task.killTaskIfInterrupted();
            rows = codec.decode((byte[]) frames.next());
            rowsRead.add((long) rows.count);
            position = 0;
        }
        hasEnded = position == rows.count;
        return !hasEnded;
    }

    public Object next() {
        if (!hasNext()) throw new NoSuchElementException();
        int start = rows.starts[position++];
        row.pointTo(rows.bytes, (long) Platform.BYTE_ARRAY_OFFSET + start, rows.starts[position] - start);
        return row;
    }

    /** A task that stops early, as at a limit, tells its worker by a file. A worker that is cut off prints a traceback. */
    public void onTaskCompletion(TaskContext ended) {
        if (hasEnded || task.isInterrupted() || task.isFailed()) return;
        File folder = ((BlockManager) Env.get("blockManager", BlockManager.class)).diskBlockManager().localDirs()[0];
        File mark = new File(folder, "codedmr-enough-" + task.taskAttemptId());
        try {
            mark.createNewFile();
            while (frames.hasNext()) frames.next();
        } catch (Exception error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("Rows that the task did not need cannot be read.", error);
        } finally {
            mark.delete();
        }
    }

    public void remove() { throw new UnsupportedOperationException(); }
}
