// The RDD that reducers start from. Each task gets one line: which map tasks' outputs Spark has, and where to ask for
// their manifests. shuffle/tasks/outputs.py reads it.

package codedmr.tasks;

import java.io.*;
import java.net.*;
import java.nio.charset.StandardCharsets;
import java.security.MessageDigest;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.shuffle.FetchFailedException;
import org.apache.spark.storage.BlockManagerId;
import org.apache.spark.storage.ShuffleBlockId;
import org.apache.spark.util.TaskCompletionListener;

class Numbered implements Partition {
    private final int index;

    Numbered(int index) { this.index = index; }

    public int index() { return index; }

    public int hashCode() { return index; }

    public boolean org$apache$spark$Partition$$super$equals(Object other) { return this == other; }
}

/** It depends on the manifests' shuffles directly, as a barrier stage demands. So Spark maps again what it loses. */
class ReducersRDD extends RDD {
    private final RDD[] stages;
    private final Partition[] onlyPartitions;
    private final int[] shuffles;
    /** For each stage, the split and the turn of each of its tasks, as pairs of big-endian ints. */
    private final byte[][] replicas;
    /** The old protocol names a block by its task's number in the stage, which says nothing of the attempt. */
    private final boolean hidesIds;
    /** In a task's own copy, the splits before this one have been read already. */
    transient int firstSplit;
    private final transient String[] locations;
    private final transient Partitioner declared;

    ReducersRDD(List stages, List dependencies, List replicas, String[] locations, Partitioner declared) {
        super(((RDD) stages.get(0)).context(), seq(dependencies), ((RDD) stages.get(0)).elementClassTag());
        this.stages = (RDD[]) stages.toArray(new RDD[0]);
        this.replicas = (byte[][]) replicas.toArray(new byte[0][]);
        this.locations = locations;
        this.declared = declared;
        hidesIds = conf().getBoolean("spark.shuffle.useOldFetchProtocol", false);
        onlyPartitions = new Partition[stages.size()];
        shuffles = new int[stages.size()];
        for (int n = 0; n < shuffles.length; n++) {
            onlyPartitions[n] = this.stages[n].partitions()[0];
            shuffles[n] = ((ShuffleDependency) dependencies.get(n)).shuffleId();
        }
    }

    static SEQ seq(List values) { return org.apache.spark.api.python.PythonUtils.toSeq((List) new ArrayList(values)); }

    public scala.Option partitioner() { return scala.Option.apply(declared); }

    public Partition[] getPartitions() {
        Partition[] tasks = new Partition[locations.length];
        for (int n = 0; n < tasks.length; n++) tasks[n] = new Numbered(n);
        return tasks;
    }

    public SEQ getPreferredLocations(Partition task) {
        String location = locations[task.index()];
        return seq(location.isEmpty() ? Collections.emptyList() : Collections.singletonList(location));
    }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        Introduction.give(task);
        String tasks = acceptedRanges();
        String line = new ManifestServer(this, stages, onlyPartitions, task).open() + " " + firstSplit + tasks;
        Iterator lines = Collections.singletonList(line.getBytes(StandardCharsets.US_ASCII)).iterator();
        return scala.collection.JavaConverters.asScalaIterator(lines);
    }

    String acceptedRanges() { return hidesIds ? "" : ranges(acceptedTasks()); }

    /** All manifests, as a list of JSON. */
    String manifests(TaskContext task) {
        List all = new ArrayList();
        for (int n = 0; n < stages.length; n++) {
            for (scala.collection.Iterator each = stages[n].iterator(onlyPartitions[n], task); each.hasNext();) {
                all.add(new String((byte[]) each.next(), StandardCharsets.UTF_8));
            }
        }
        return all.toString();
    }

    /** The ids of the map tasks, sorted. Where an output is missing, this fails as a fetch would. */
    private long[] acceptedTasks() {
        MapOutputTracker tracker = tracker();
        long[] ids = new long[16];
        int count = 0;
        for (int n = 0; n < shuffles.length; n++) {
            scala.collection.Iterator executors = tracker.getMapSizesByExecutorId(shuffles[n], 0, Integer.MAX_VALUE, 0, 1);
            while (executors.hasNext()) {
                Object held = ((scala.Product) executors.next()).productElement(1);
                for (scala.collection.Iterator blocks = ((scala.collection.Iterable) held).iterator(); blocks.hasNext();) {
                    if (count == ids.length) ids = Arrays.copyOf(ids, 2 * count);
                    ids[count++] = ((ShuffleBlockId) ((scala.Product) blocks.next()).productElement(0)).mapId();
                }
            }
        }
        Arrays.sort(ids, 0, count);
        return Arrays.copyOf(ids, count);
    }

    /** Have this thread's task end as after a failed fetch of a replica's output, so that Spark runs the replica again. */
    void failFetch(int split, int turn, String message) {
        for (int n = 0; n < shuffles.length; n++) {
            java.nio.IntBuffer pairs = java.nio.ByteBuffer.wrap(replicas[n]).asIntBuffer();
            for (int index = 0; 2 * index < pairs.limit(); index++) {
                if (pairs.get(2 * index) != split || pairs.get(2 * index + 1) != turn) continue;
                scala.Product found = (scala.Product) tracker().getMapSizesByExecutorId(shuffles[n], index, index + 1, 0, 1).next();
                scala.Product block = (scala.Product) ((scala.collection.Iterable) found.productElement(1)).iterator().next();
                long id = ((ShuffleBlockId) block.productElement(0)).mapId();
                // Making one marks the task.
                new FetchFailedException((BlockManagerId) found.productElement(0), shuffles[n], id, index, 0, message, (Throwable) null);
            }
        }
    }

    private static MapOutputTracker tracker() {
        return (MapOutputTracker) Env.get("mapOutputTracker", MapOutputTracker.class);
    }

    /** The first and the end of each run of ids, each behind a space. */
    private static String ranges(long[] ids) {
        StringBuilder text = new StringBuilder();
        for (int n = 0; n < ids.length; n++) {
            if (n == 0 || ids[n - 1] + 1 != ids[n]) text.append(' ').append(ids[n]);
            if (n == ids.length - 1 || ids[n] + 1 != ids[n + 1]) text.append(' ').append(ids[n] + 1);
        }
        return text.toString();
    }
}

/**
 * Fetches the manifests from Spark's shuffle, or reports a lost replica, if its task's Python worker asks. A worker cannot
 * pull its input, so it asks over loopback, with a token. A fetch that fails marks the task, as it would on the task's own thread.
 */
class ManifestServer extends Thread implements TaskCompletionListener {
    private static final int TOKEN_MILLISECONDS = 10000;
    private final ReducersRDD owner;
    private final RDD[] stages;
    private final Partition[] partitions;
    private final TaskContext task;
    private final String token = UUID.randomUUID().toString();
    private ServerSocket listener;

    ManifestServer(ReducersRDD owner, RDD[] stages, Partition[] partitions, TaskContext task) {
        super("codedmr manifests of task " + task.taskAttemptId());
        this.owner = owner;
        this.stages = stages;
        this.partitions = partitions;
        this.task = task;
    }

    /** Listens until the task ends. Returns the host, the port and the token. */
    String open() {
        try {
            listener = new ServerSocket(0, 8, InetAddress.getLoopbackAddress());
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        task.addTaskCompletionListener((TaskCompletionListener) this);
        setDaemon(true);
        start();
        return listener.getInetAddress().getHostAddress() + " " + listener.getLocalPort() + " " + token;
    }

    public void onTaskCompletion(TaskContext ended) {
        try {
            listener.close();
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
        interrupt();
    }

    public void run() {
        TaskContext$.MODULE$.setTaskContext(task);
        while (!listener.isClosed()) {
            try {
                Socket worker = listener.accept();
                try {
                    if (knowsToken(worker)) answer(worker);
                } finally {
                    worker.close();
                }
            } catch (Exception error) {
                if (!listener.isClosed()) org.slf4j.LoggerFactory.getLogger("codedmr").warn("No manifests were served", error);
            }
        }
    }

    private boolean knowsToken(Socket worker) throws IOException {
        byte[] given = new byte[token.length()];
        worker.setSoTimeout(TOKEN_MILLISECONDS);
        new DataInputStream(worker.getInputStream()).readFully(given);
        return MessageDigest.isEqual(given, token.getBytes(StandardCharsets.US_ASCII));
    }

    /** A negative split asks for the manifests. Any other is lost, and its turn and a message follow. */
    private void answer(Socket worker) throws IOException {
        DataInputStream in = new DataInputStream(worker.getInputStream());
        int split = in.readInt();
        if (split < 0) serve(new DataOutputStream(new BufferedOutputStream(worker.getOutputStream())));
        else owner.failFetch(split, in.readInt(), in.readUTF());
    }

    /** Each manifest behind its length, and then a length of zero. */
    private void serve(DataOutputStream out) throws IOException {
        for (int n = 0; n < stages.length; n++) {
            for (scala.collection.Iterator manifests = stages[n].iterator(partitions[n], task); manifests.hasNext();) {
                byte[] manifest = (byte[]) manifests.next();
                out.writeInt(manifest.length);
                out.write(manifest);
            }
        }
        out.writeInt(0);
        out.flush();
    }
}
