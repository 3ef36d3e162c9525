// The door through which Python reaches the RDDs of this folder. Janino compiles it, and knows neither generics nor lambdas.

package codedmr.tasks;

import java.io.*;
import java.nio.*;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;

public class Tasks {
    /** `stages` have the manifests, in one partition each. `locations` has a line for each task, which may be empty. */
    public RDD reducers(List stages, List dependencies, List replicas, String locations, Partitioner partitioner) {
        return new ReducersRDD(stages, dependencies, replicas, locations.split("\n", -1), partitioner);
    }

    /** `numbers` has an int for each task, as ReplicasRDD wants them. `includes` has a line for each Python file. */
    public RDD replicas(RDD base, RDD pinned, byte[] numbers, boolean forgiven, boolean guarded, String includes)
            throws IOException {
        return new ReplicasRDD(base, pinned, ints(numbers), forgiven, guarded, includes);
    }

    public Object directPath(int shuffle, boolean isVirtual, int timeoutSeconds, Object accumulators, int accumulatorId) {
        DirectRoute path = new DirectRoute();
        path.shuffle = shuffle;
        path.isVirtual = isVirtual;
        path.timeoutSeconds = timeoutSeconds;
        path.accumulators = (org.apache.spark.api.python.PythonAccumulatorV2) accumulators;
        path.accumulatorId = accumulatorId;
        return path;
    }

    public Object directMap(RDD python, RDD frames, Object path, byte[] replicas, byte[] reducers, int servers, boolean announces) {
        return new DirectMapRDD(python, frames, (DirectRoute) path, ints(replicas), ints(reducers), servers, announces).toJavaRDD();
    }

    public Object directRead(RDD python, RDD readers, Object path, byte[] slices, boolean brings, boolean moved) {
        return new DirectReadRDD(python, (ReducersRDD) readers, (DirectRoute) path, ints(slices), brings, moved).toJavaRDD();
    }

    public Object introduced(org.apache.spark.api.java.JavaRDD tasks, byte[] broadcastKey) {
        return tasks.mapPartitions(new Introduction(broadcastKey));
    }

    public Object awaiting(org.apache.spark.api.java.JavaRDD tasks, String block, long patience) {
        return tasks.mapPartitions(new Arrival(block, patience));
    }

    public Object passing(RDD python) { return new PassingRDD(python).toJavaRDD(); }

    public List unlisted(RDD rdd) { return FileListings.unlisted(rdd); }

    public boolean isCached(RDD rdd) { return FileListings.isCached(rdd); }

    public void forgetListings(List rdds) { FileListings.forget(rdds); }

    /** The name of a class that a repeat of this RDD would run, and that may have effects; or null. */
    public String foreignCode(RDD rdd) throws IOException { return new TaskContents(rdd, Collections.emptySet()).foreign; }

    private static int[] ints(byte[] bytes) {
        int[] values = new int[bytes.length / 4];
        ByteBuffer.wrap(bytes).order(ByteOrder.nativeOrder()).asIntBuffer().get(values);
        return values;
    }
}
