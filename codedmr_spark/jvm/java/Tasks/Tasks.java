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
        int[] splits = new int[numbers.length / 4];
        ByteBuffer.wrap(numbers).order(ByteOrder.nativeOrder()).asIntBuffer().get(splits);
        return new ReplicasRDD(base, pinned, splits, forgiven, guarded, includes);
    }

    public Object introduced(org.apache.spark.api.java.JavaRDD tasks, byte[] broadcastKey) {
        return tasks.mapPartitions(new Introduction(broadcastKey));
    }

    public List unlisted(RDD rdd) { return Listings.unlisted(rdd); }

    public boolean isCached(RDD rdd) { return Listings.isCached(rdd); }

    public void forgetListings(List rdds) { Listings.forget(rdds); }

    /** The name of a class that a repeat of this RDD would run, and that may have effects; or null. */
    public String foreignCode(RDD rdd) throws IOException { return new TaskContents(rdd, Collections.emptySet()).foreign; }
}
