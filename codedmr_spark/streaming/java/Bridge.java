// Lets the executors of a streaming job read and write through Hadoop's own classes.
//
// PySpark's Hadoop methods decode each record as UTF-8, which changes other bytes, and pass records one at a time.
// These classes pass frames of bytes instead. Janino compiles this file, and knows neither generics nor lambdas.

package codedmr.streaming;

import java.io.*;
import java.nio.ByteBuffer;
import java.util.*;
import org.apache.hadoop.fs.FSDataOutputStream;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.fs.Path;
import org.apache.hadoop.io.DataOutputBuffer;
import org.apache.hadoop.io.LongWritable;
import org.apache.hadoop.io.SequenceFile;
import org.apache.hadoop.io.Text;
import org.apache.hadoop.io.compress.CompressionCodec;
import org.apache.hadoop.io.compress.DefaultCodec;
import org.apache.hadoop.mapred.*;
import org.apache.hadoop.mapred.lib.CombineFileSplit;
import org.apache.hadoop.mapred.lib.FieldSelectionMapReduce;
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

    /** The job's splits, largest first. */
    public List splits(JobConf job, int hint) throws IOException {
        List splits = new ArrayList(Arrays.asList((Object[]) job.getInputFormat().getSplits(job, hint)));
        Collections.sort(splits, new LargestFirst());
        return splits;
    }

    /** For each split, the path, start and length of its first file, and its number of files. A NUL follows each. */
    public String describe(List splits) {
        StringBuilder text = new StringBuilder();
        for (int i = 0; i < splits.size(); i++) {
            Object split = splits.get(i);
            FileSplit first = Task.firstFile(split);
            text.append(first.getPath().toString()).append('\0');
            text.append(first.getStart()).append('\0').append(first.getLength()).append('\0');
            text.append(split instanceof CombineFileSplit ? ((CombineFileSplit) split).getNumPaths() : 1).append('\0');
        }
        return text.toString();
    }

    /** An RDD of the splits, each of which prefers its hosts. */
    public Object located(org.apache.spark.SparkContext context, List splits) throws IOException {
        List located = new ArrayList();
        for (int i = 0; i < splits.size(); i++) {
            InputSplit split = (InputSplit) splits.get(i);
            List hosts = new ArrayList(Arrays.asList((Object[]) split.getLocations()));
            hosts.remove("localhost");
            located.add(new scala.Tuple2(new SerializableWritable(split), PythonUtils.toSeq(hosts)));
        }
        return context.makeRDD(PythonUtils.toSeq(located), scala.reflect.ClassTag$.MODULE$.AnyRef()).toJavaRDD();
    }

    /** Fails if the output's compression cannot work on this machine. */
    public void tryCompression(JobConf job) throws IOException {
        CompressionCodec codec = Task.codec(job);
        if (codec == null) return;
        if (!Task.writesSequenceFiles(job)) {
            codec.createOutputStream(new ByteArrayOutputStream()).close();
            return;
        }
        FSDataOutputStream nowhere = new FSDataOutputStream(new ByteArrayOutputStream(), (FileSystem.Statistics) null);
        SequenceFile.CompressionType type = SequenceFileOutputFormat.getOutputCompressionType(job);
        SequenceFile.createWriter(job, nowhere, Text.class, Text.class, type, codec).close();
    }

    public Object reader(JobConf job, boolean keys, boolean selects) { return new SplitReader(job, keys, selects); }

    public Object lineWriter(JobConf job, String pending, boolean lazy) { return new LineWriter(job, pending, lazy); }

    public Object frameWriter(JobConf job, String pending, boolean lazy, boolean selects) {
        return new FrameWriter(job, pending, lazy, selects);
    }
}

class LargestFirst implements Comparator {
    public int compare(Object left, Object right) {
        try {
            return Long.compare(((InputSplit) right).getLength(), ((InputSplit) left).getLength());
        } catch (IOException cause) {
            throw new UncheckedIOException(cause);
        }
    }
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

    static boolean writesSequenceFiles(JobConf job) { return job.getOutputFormat() instanceof SequenceFileOutputFormat; }

    static FileSplit firstFile(Object split) {
        if (split instanceof FileSplit) return (FileSplit) split;
        CombineFileSplit files = (CombineFileSplit) split;
        return new FileSplit(files.getPath(0), files.getOffset(0), files.getLength(0), new String[0]);
    }

    static Object fieldSelection(JobConf job) {
        FieldSelectionMapReduce selection = new FieldSelectionMapReduce();
        selection.configure(job);
        return selection;
    }

    /** The marks around the sentence are OPENING and CLOSING of streaming/failure.py. */
    static RuntimeException failure(String action, Object path, Throwable cause) {
        String sentence = "A task could not " + action + " " + path + ": " + cause;
        return new RuntimeException("[codedmr[" + sentence + "]codedmr]", cause);
    }
}

/** Turns a split into frames of its records, or of the fields that it `selects`, in the form of records.to_frame. */
class SplitReader extends Task {
    private final boolean keys, selects;

    SplitReader(JobConf job, boolean keys, boolean selects) { super(job); this.keys = keys; this.selects = selects; }

    public Iterator call(Object listed) {
        InputSplit split = (InputSplit) ((SerializableWritable) listed).value();
        try {
            SplitFrames frames = new SplitFrames(split, job(), keys, selects);
            TaskContext.get().addTaskCompletionListener((TaskCompletionListener) frames);
            return frames;
        } catch (Exception cause) {
            throw Task.failure("read", Task.firstFile(split).getPath(), SplitFrames.unwrapped(cause));
        }
    }
}

class SplitFrames implements Iterator, OutputCollector, TaskCompletionListener {
    private static final int BYTES = 1 << 20, RECORDS = 1 << 16;
    private static final String FILE = "mapreduce.map.input.file";
    private final JobConf job;
    private final Mapper selection;
    private final RecordReader reader;
    private final boolean wantsKeys;
    private final Object key, value;
    private final DataOutputBuffer keys = new DataOutputBuffer(), values = new DataOutputBuffer();
    private final int[] keyLengths = new int[RECORDS], valueLengths = new int[RECORDS];
    private int count;
    private boolean ended;

    SplitFrames(InputSplit split, JobConf job, boolean wantsKeys, boolean selects) throws IOException {
        // The reader of a combined split sets it again for each file that it has opened.
        job.set(FILE, Task.firstFile(split).getPath().toString());
        this.job = job;
        this.selection = selects ? (Mapper) Task.fieldSelection(job) : (Mapper) null;
        this.reader = job.getInputFormat().getRecordReader(split, job, Reporter.NULL);
        this.wantsKeys = wantsKeys;
        this.key = reader.createKey();
        this.value = reader.createValue();
    }

    public synchronized boolean hasNext() {
        try {
            while (!ended && count < RECORDS && keys.getLength() + values.getLength() < BYTES) {
                if (!reader.next(key, value)) ended = true;
                else if (selection == null) collect(key, value);
                else selection.map(key, value, (OutputCollector) this, Reporter.NULL);
            }
        } catch (Exception cause) {
            Throwable reason = unwrapped(cause);
            throw Task.failure(reason == cause ? "read" : "open the file after", job.getRaw(FILE), reason);
        }
        return count > 0;
    }

    public void collect(Object key, Object value) throws IOException {
        keyLengths[count] = wantsKeys ? append(key, keys) : 0;
        valueLengths[count++] = append(value, values);
    }

    /** The reader of a combined split opens each file by reflection, which hides why that failed. */
    static Throwable unwrapped(Throwable failure) {
        Throwable inner = failure.getCause();
        return inner instanceof java.lang.reflect.InvocationTargetException ? inner.getCause() : failure;
    }

    public Object next() {
        if (!hasNext()) throw new NoSuchElementException();
        ByteBuffer frame = ByteBuffer.allocate(5 + 8 * count + keys.getLength() + values.getLength());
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
            LoggerFactory.getLogger(SplitFrames.class).debug("Could not close " + job.getRaw(FILE), (Throwable) cause);
        }
    }

    private static int append(Object item, DataOutputBuffer buffer) throws IOException {
        Text text = item instanceof Text ? (Text) item : new Text(item.toString());
        buffer.write(text.getBytes(), 0, text.getLength());
        return text.getLength();
    }
}

/** Writes a partition into a folder of this attempt's own, and gives the folder's name. */
abstract class PartWriter extends Task {
    private final String pending;
    private final boolean lazy;

    PartWriter(JobConf job, String pending, boolean lazy) { super(job); this.pending = pending; this.lazy = lazy; }

    public Iterator call(Object partition) {
        Iterator pieces = (Iterator) partition;
        TaskContext task = TaskContext.get();
        String attempt = Long.toString(task.taskAttemptId());
        if (pieces.hasNext() || !lazy) {
            try {
                JobConf job = job();
                write(pieces, job, part(job, attempt, task.partitionId()));
            } catch (IOException cause) {
                throw Task.failure("write in", pending, cause);
            }
        }
        return Collections.singletonList(attempt).iterator();
    }

    /** `part` lacks the ending that a codec may add. */
    abstract void write(Iterator pieces, JobConf job, Path part) throws IOException;

    private Path part(JobConf job, String attempt, int partition) throws IOException {
        Path folder = new Path(pending, attempt);
        if (!folder.getFileSystem(job).exists(folder.getParent())) {
            throw new IOException("the folder is not there. Use an output that the driver and all executors share.");
        }
        return new Path(folder, String.format(Locale.ROOT, "part-%05d", new Object[] {Integer.valueOf(partition)}));
    }
}

/** Writes pieces that are already the lines of a text file. */
class LineWriter extends PartWriter {
    LineWriter(JobConf job, String pending, boolean lazy) { super(job, pending, lazy); }

    void write(Iterator pieces, JobConf job, Path part) throws IOException {
        CompressionCodec codec = Task.codec(job);
        OutputStream out = part.getFileSystem(job).create(codec == null ? part : part.suffix(codec.getDefaultExtension()));
        try {
            if (codec != null) out = codec.createOutputStream(out);
            while (pieces.hasNext()) out.write((byte[]) pieces.next());
        } finally {
            out.close();
        }
    }
}

/** Hands the records of frames, or the fields that it `selects` from them, to the job's output format. */
class FrameWriter extends PartWriter {
    private final boolean selects;

    FrameWriter(JobConf job, String pending, boolean lazy, boolean selects) {
        super(job, pending, lazy);
        this.selects = selects;
    }

    void write(Iterator frames, JobConf job, Path part) throws IOException {
        // A format asks a committer for an attempt's folder. The answer does not matter, as our path is absolute.
        job.setOutputCommitter(FileOutputCommitter.class);
        job.set("mapreduce.task.attempt.id", "attempt_0_0000_r_000000_0");
        RecordWriter writer = job.getOutputFormat().getRecordWriter(null, job, part.toString(), Reporter.NULL);
        try {
            Reducer selection = selects ? (Reducer) Task.fieldSelection(job) : (Reducer) null;
            PartRecords records = new PartRecords(writer, selection, job.getOutputKeyClass() == LongWritable.class);
            while (frames.hasNext()) records.add((byte[]) frames.next());
        } finally {
            writer.close(Reporter.NULL);
        }
    }
}

/** Takes apart frames in the form of records.to_frame, on their way to one part file. */
class PartRecords implements OutputCollector {
    private final RecordWriter writer;
    private final Reducer selection;
    private final boolean offsetKeys;
    private final Text key = new Text(), value = new Text();

    PartRecords(RecordWriter writer, Reducer selection, boolean offsetKeys) {
        this.writer = writer;
        this.selection = selection;
        this.offsetKeys = offsetKeys;
    }

    void add(byte[] frame) throws IOException {
        int count = ByteBuffer.wrap(frame).getInt(), width = frame[4];
        int[] starts = new int[2 * count + 1];
        starts[0] = 5 + 2 * count * width;
        for (int item = 0, at = 5; item < 2 * count; item++) {
            int length = 0;
            for (int i = 0; i < width; i++) length = (length << 8) | (frame[at++] & 0xff);
            starts[item + 1] = starts[item] + length;
        }
        for (int i = 0; i < count; i++) {
            key.set(frame, starts[i], starts[i + 1] - starts[i]);
            value.set(frame, starts[count + i], starts[count + i + 1] - starts[count + i]);
            if (selection != null) {
                selection.reduce(key, Collections.singleton(value).iterator(), (OutputCollector) this, Reporter.NULL);
            } else if (offsetKeys) {
                collect(new LongWritable(Long.parseLong(key.toString())), value);
            } else {
                collect(key, value);
            }
        }
    }

    public void collect(Object key, Object value) throws IOException { writer.write(key, value); }
}
