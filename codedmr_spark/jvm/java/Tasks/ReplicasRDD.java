// The input of map tasks. Each task takes its split's number for its own, so that code beneath sees what it would on Spark.
//
// A task that Spark would not have run changes its own copy of the lineage first: it cannot fill a cache, and its Python
// functions are wrapped by those of shuffle/tasks/guarding.py. If anything beneath it then fails, its last record says why.

package codedmr.tasks;

import java.io.*;
import java.nio.*;
import java.nio.charset.StandardCharsets;
import java.util.*;
import java.util.concurrent.ConcurrentHashMap;
import org.apache.spark.*;
import org.apache.spark.api.python.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.unsafe.Platform;

class ReplicasRDD extends RDD {
    private static final String FAILURE = "\0codedmr: the replica failed\0";
    /** Why each map was stopped that had effects on this executor, so that it is tried only once. */
    private static final Map STOPPED = new ConcurrentHashMap();
    private final String key = UUID.randomUUID().toString();
    private final RDD source;
    /** Each task's split. It is complemented if Spark would not have run the task. */
    private final int[] splits;
    private final boolean forgiven, guarded;
    private final String includes;
    /** A cache may be dropped before the tasks run, and its code would then run in each. */
    private final HashSet cacheIds = new HashSet();
    /** The input, and how many splits it had when the tasks were placed. */
    private final transient RDD base;
    private final int placed;

    ReplicasRDD(RDD base, RDD source, int[] splits, boolean forgiven, boolean guarded, String includes) throws IOException {
        super(source, source.elementClassTag());
        this.base = base;
        placed = base.partitions().length;
        this.source = source;
        this.splits = splits;
        this.forgiven = forgiven;
        this.guarded = guarded;
        this.includes = includes;
        if (forgiven) noteCaches(source, new HashSet());
    }

    public Partition[] getPartitions() { return source.partitions(); }

    /** The scheduler asks this before it starts any task. */
    public SEQ getPreferredLocations(Partition partition) {
        if (base.partitions().length != placed) {
            throw new IllegalStateException("The input's files have changed since its coded shuffle was defined: they had "
                + placed + " splits, and have " + base.partitions().length + ". Define the shuffle once they are complete.");
        }
        return super.getPreferredLocations(partition);
    }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        Introduction.give(task);
        int split = splits[partition.index()];
        Fields.set(task, TaskContextImpl.class, "partitionId", Integer.valueOf(split < 0 ? ~split : split));
        if (split >= 0 || !forgiven) return source.iterator(partition, task);
        return scala.collection.JavaConverters.asScalaIterator((Iterator) new Forgiving(this, partition, task));
    }

    /** The records of a task that Spark would not have run. */
    scala.collection.Iterator repeat(Partition partition, TaskContext task) throws IOException {
        if (STOPPED.containsKey(key)) throw new IOException((String) STOPPED.get(key));
        TaskContents contents = new TaskContents(source, cacheIds);
        for (int n = 0; n < contents.caches.size(); n++) {
            Fields.set(contents.caches.get(n), RDD.class, "dependencies_", ReducersRDD.seq(new ArrayList()));
        }
        if (guarded) {
            for (Iterator each = contents.steps.iterator(); each.hasNext();) wrap(each.next(), "guarded_step", false);
            for (Iterator each = contents.udfs.iterator(); each.hasNext();) wrap(each.next(), "guarded_udf", true);
        }
        return source.iterator(partition, task);
    }

    /** The record that tells Python of a failure. */
    byte[] failure(Throwable error) {
        String cause = error instanceof NoSuchElementException ? "its input was not in the cache" : error.getMessage();
        if (cause == null) cause = error.toString();
        if (cause.contains("(map-has-effects)") || cause.contains("worker exited unexpectedly")) STOPPED.put(key, cause);
        return (FAILURE + cause).getBytes(StandardCharsets.UTF_8);
    }

    static boolean isFailure(byte[] record) {
        return new String(record, 0, Math.min(record.length, FAILURE.length()), StandardCharsets.ISO_8859_1).equals(FAILURE);
    }

    private void noteCaches(RDD rdd, Set seen) {
        if (!seen.add(rdd)) return;
        if (rdd.getStorageLevel().isValid()) {
            cacheIds.add(Integer.valueOf(rdd.id()));
            return;
        }
        for (scala.collection.Iterator each = rdd.dependencies().iterator(); each.hasNext();) {
            Dependency dependency = (Dependency) each.next();
            if (!(dependency instanceof ShuffleDependency)) noteCaches(dependency.rdd(), seen);
        }
    }

    /** Make a function's command a pickle that calls `wrapper` on it. Spark keeps workers apart by their variables. */
    private void wrap(Object each, String wrapper, boolean ownWorkers) {
        SimplePythonFunction function = (SimplePythonFunction) each;
        Object held = function.command().toArray(scala.reflect.ClassTag$.MODULE$.Byte());
        byte[] command = (byte[]) held, name = ("codedmr_spark.shuffle.tasks.guarding\n" + wrapper + "\n").getBytes();
        ByteBuffer pickle = ByteBuffer.allocate(name.length + command.length + 11).order(ByteOrder.LITTLE_ENDIAN);
        pickle.put((byte) 0x80).put((byte) 3).put((byte) 'c').put(name);
        pickle.put((byte) 'B').putInt(command.length).put(command).put((byte) 0x85).put((byte) 'R').put((byte) '.');
        Map variables = new HashMap(function.envVars());
        if (ownWorkers) variables.put("CODEDMR_GUARDED", "1");
        Set files = new LinkedHashSet(function.pythonIncludes());
        if (!includes.isEmpty()) files.addAll(Arrays.asList((Object[]) includes.split("\n")));
        Fields.set(function, SimplePythonFunction.class, "command", bytes(pickle.array()));
        Fields.set(function, SimplePythonFunction.class, "envVars", variables);
        Fields.set(function, SimplePythonFunction.class, "pythonIncludes", new ArrayList(files));
    }

    private static Object bytes(byte[] array) { return scala.Predef$.MODULE$.wrapByteArray(array).toSeq(); }
}

class Forgiving implements Iterator {
    private final ReplicasRDD owner;
    private final TaskContext task;
    private scala.collection.Iterator records;
    private Object next;
    private boolean hasNext;

    /** PySpark 3 reads on a thread of its own, but operators expect to be started on the task's. */
    Forgiving(ReplicasRDD owner, Partition partition, TaskContext task) {
        this.owner = owner;
        this.task = task;
        try {
            records = owner.repeat(partition, task);
        } catch (Exception error) {
            fail(error);
        }
    }

    public boolean hasNext() {
        try {
            if (!hasNext && records != null && records.hasNext()) {
                next = records.next();
                hasNext = true;
            }
        } catch (Exception error) {
            fail(error);
        }
        return hasNext;
    }

    public Object next() {
        if (!hasNext()) throw new NoSuchElementException();
        hasNext = false;
        return next;
    }

    public void remove() { throw new UnsupportedOperationException(); }

    /** Spark must hear of its own kills, and of lost shuffle files. */
    private void fail(Exception error) {
        if (task.isInterrupted() || task.fetchFailed().isDefined()) Platform.throwException(error);
        records = null;
        next = owner.failure(error);
        hasNext = true;
    }
}
