// Lets the executors of a streaming job read and write through Hadoop's own classes.
//
// PySpark's Hadoop methods decode each record as UTF-8, which changes other bytes, and pass records one at a time.
// These classes pass frames of bytes instead. Janino compiles this file, and knows neither generics nor lambdas.

package codedmr.streaming;

import java.io.*;
import java.util.*;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.DataOutputBuffer;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.compress.CompressionCodec;
import org.apache.hadoop.io.compress.DefaultCodec;
import org.apache.hadoop.mapred.*;
import org.apache.hadoop.util.ReflectionUtils;
import org.apache.spark.SerializableWritable;
import org.apache.spark.TaskContext;
import org.apache.spark.api.java.function.FlatMapFunction;
import org.apache.spark.api.python.PythonUtils;
import org.apache.spark.util.TaskCompletionListener;
import org.slf4j.LoggerFactory;

public class Bridge {
    /** Names and values, old names included, each followed by a NUL. */
    public String settings(JobConf job) {
        JobConf copy = new JobConf(job);
        copy.setDeprecatedProperties();
        StringBuilder text = new StringBuilder();
        for (Iterator entries = copy.iterator(); entries.hasNext();) {
            String name = (String) ((Map.Entry) entries.next()).getKey();
            String value = copy.get(name);
            if (value != null) text.append(name).append('\0').append(value).append('\0');
        }
        return text.toString();
    }

    /** Path, start, length and hosts of each split, each followed by a NUL. */
    public String splits(JobConf job, int hint) throws IOException {
        InputSplit[] splits = job.getInputFormat().getSplits(job, hint);
        StringBuilder text = new StringBuilder();
        for (int i = 0; i < splits.length; i++) {
            FileSplit split = (FileSplit) splits[i];
            text.append(split.getPath().toString()).append('\0');
            text.append(split.getStart()).append('\0').append(split.getLength()).append('\0');
            text.append(String.join(",", split.getLocations())).append('\0');
        }
        return text.toString();
    }

    /** An RDD of the splits that are listed as by `splits`, each of which prefers its hosts. */
    public Object located(org.apache.spark.SparkContext context, String listed) {
        String[] words = listed.split("\0", -1);
        List splits = new ArrayList();
        for (int i = 0; i + 3 < words.length; i += 4) {
            long start = Long.parseLong(words[i + 1]), length = Long.parseLong(words[i + 2]);
            FileSplit split = new FileSplit(new Path(words[i]), start, length, new String[0]);
            List hosts = Collections.list(new StringTokenizer(words[i + 3], ","));
            hosts.remove("localhost");
            splits.add(new scala.Tuple2(new SerializableWritable(split), PythonUtils.toSeq(hosts)));
        }
        return context.makeRDD(PythonUtils.toSeq(splits), scala.reflect.ClassTag$.MODULE$.AnyRef()).toJavaRDD();
    }

    /** The ending of the part files. Fails if the codec cannot work on this machine. */
    public String extension(JobConf job) throws IOException {
        CompressionCodec codec = Task.codec(job);
        if (codec == null) return "";
        codec.createOutputStream(new ByteArrayOutputStream()).close();
        return codec.getDefaultExtension();
    }

    public Object reader(JobConf job, boolean keys) { return new SplitReader(job, keys); }

    public Object writer(JobConf job, String pending, boolean lazy) { return new PartWriter(job, pending, lazy); }
}

abstract class Task implements FlatMapFunction {
    private final HashMap settings = new HashMap();

    Task(JobConf job) {
        for (Iterator entries = job.iterator(); entries.hasNext();) {
            Map.Entry entry = (Map.Entry) entries.next();
            settings.put(entry.getKey(), entry.getValue());
        }
    }

    JobConf job() {
        JobConf job = new JobConf(false);
        for (Iterator names = settings.keySet().iterator(); names.hasNext();) {
            String name = (String) names.next();
            job.set(name, (String) settings.get(name));
        }
        return job;
    }

    static CompressionCodec codec(JobConf job) {
        if (!FileOutputFormat.getCompressOutput(job)) return null;
        Class codec = FileOutputFormat.getOutputCompressorClass(job, DefaultCodec.class);
        return (CompressionCodec) ReflectionUtils.newInstance(codec, job);
    }

    /** The marks around the sentence are OPENING and CLOSING of streaming/failure.py. */
    static RuntimeException failure(String action, Object path, Throwable cause) {
        String sentence = "A task could not " + action + " " + path + ": " + cause;
        return new RuntimeException("[codedmr[" + sentence + "]codedmr]", cause);
    }
}

/** Turns a split into frames of its records, in the form of records.to_frame. */
class SplitReader extends Task {
    private final boolean keys;

    SplitReader(JobConf job, boolean keys) { super(job); this.keys = keys; }

    public Iterator call(Object listed) {
        FileSplit split = (FileSplit) ((SerializableWritable) listed).value();
        String path = split.getPath().toString();
        try {
            JobConf job = job();
            Frames frames = new Frames(job.getInputFormat().getRecordReader(split, job, Reporter.NULL), keys, path);
            TaskContext.get().addTaskCompletionListener((TaskCompletionListener) frames);
            return frames;
        } catch (Exception cause) {
            throw Task.failure("read", path, cause);
        }
    }
}

class Frames implements Iterator, TaskCompletionListener {
    private static final int BYTES = 1 << 20, RECORDS = 1 << 16;
    private final RecordReader reader;
    private final boolean wantsKeys;
    private final String path;
    private final Object key, value;
    private final DataOutputBuffer keys = new DataOutputBuffer(), values = new DataOutputBuffer();
    private final int[] keyLengths = new int[RECORDS], valueLengths = new int[RECORDS];
    private int count;
    private boolean ended;

    Frames(RecordReader reader, boolean wantsKeys, String path) {
        this.reader = reader;
        this.wantsKeys = wantsKeys;
        this.path = path;
        this.key = reader.createKey();
        this.value = reader.createValue();
    }

    public synchronized boolean hasNext() {
        try {
            while (!ended && count < RECORDS && keys.getLength() + values.getLength() < BYTES) {
                if (!reader.next(key, value)) {
                    ended = true;
                    break;
                }
                keyLengths[count] = wantsKeys ? append(key, keys) : 0;
                valueLengths[count++] = append(value, values);
            }
        } catch (Exception cause) {
            throw Task.failure("read", path, cause);
        }
        return count > 0;
    }

    public Object next() {
        if (!hasNext()) throw new NoSuchElementException();
        java.nio.ByteBuffer frame = java.nio.ByteBuffer.allocate(5 + 8 * count + keys.getLength() + values.getLength());
        frame.putInt(count).put((byte) 4);
        for (int i = 0; i < count; i++) frame.putInt(keyLengths[i]);
        for (int i = 0; i < count; i++) frame.putInt(valueLengths[i]);
        frame.put(keys.getData(), 0, keys.getLength()).put(values.getData(), 0, values.getLength());
        keys.reset();
        values.reset();
        count = 0;
        return frame.array();
    }

    public synchronized void onTaskCompletion(TaskContext context) {
        ended = true;
        try {
            reader.close();
        } catch (IOException cause) {
            // Everything that was wanted has been read.
            LoggerFactory.getLogger(Frames.class).debug("Could not close " + path, (Throwable) cause);
        }
    }

    private static int append(Object item, DataOutputBuffer buffer) throws IOException {
        Text text = item instanceof Text ? (Text) item : new Text(item.toString());
        buffer.write(text.getBytes(), 0, text.getLength());
        return text.getLength();
    }
}

/** Writes a partition's bytes into a folder of this attempt's own, and gives the folder's name. */
class PartWriter extends Task {
    private final String pending;
    private final boolean lazy;

    PartWriter(JobConf job, String pending, boolean lazy) { super(job); this.pending = pending; this.lazy = lazy; }

    public Iterator call(Object partition) {
        Iterator pieces = (Iterator) partition;
        TaskContext task = TaskContext.get();
        String attempt = Long.toString(task.taskAttemptId());
        if (pieces.hasNext() || !lazy) {
            try {
                write(pieces, new Path(pending, attempt), task.partitionId());
            } catch (IOException cause) {
                throw Task.failure("write in", pending, cause);
            }
        }
        return Collections.singletonList(attempt).iterator();
    }

    private void write(Iterator pieces, Path folder, int partition) throws IOException {
        JobConf job = job();
        FileSystem files = folder.getFileSystem(job);
        if (!files.exists(folder.getParent())) {
            throw new IOException("the folder is not there. Use an output that the driver and all executors share.");
        }
        CompressionCodec codec = Task.codec(job);
        String name = String.format(Locale.ROOT, "part-%05d", new Object[] {Integer.valueOf(partition)});
        OutputStream out = files.create(new Path(folder, codec == null ? name : name + codec.getDefaultExtension()));
        try {
            if (codec != null) out = codec.createOutputStream(out);
            while (pieces.hasNext()) out.write((byte[]) pieces.next());
        } finally {
            out.close();
        }
    }
}
