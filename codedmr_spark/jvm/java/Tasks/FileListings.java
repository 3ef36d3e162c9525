// Spark lists an RDD's files when a job first needs them, and we must count its splits sooner. So a listing that we
// caused is forgotten again, and the job reads the files as they are by then.

package codedmr.tasks;

import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.*;

class FileListings {
    /** The RDDs of this stage that have no splits yet, or none unless one of those reads files. */
    static List unlisted(RDD top) {
        List found = new ArrayList();
        Set seen = new HashSet();
        Deque pending = new ArrayDeque(Collections.singleton(top));
        boolean readsFiles = false;
        while (!pending.isEmpty()) {
            RDD rdd = (RDD) pending.pop();
            if (!seen.add(rdd)) continue;
            scala.collection.Iterator each = rdd.dependencies().iterator();
            if (Fields.get(rdd, RDD.class, "partitions_") != null) continue;
            found.add(rdd);
            readsFiles |= rdd instanceof HadoopRDD || rdd instanceof NewHadoopRDD;
            while (each.hasNext()) {
                Dependency dependency = (Dependency) each.next();
                if (!(dependency instanceof ShuffleDependency)) pending.push(dependency.rdd());
            }
        }
        return readsFiles ? found : new ArrayList();
    }

    /** Whether every split is in Spark's cache. Asked of all RDDs, Spark would list the files of each. */
    static boolean isCached(final RDD rdd) {
        org.apache.spark.storage.RDDInfo[] found = rdd.context().getRDDStorageInfo(new scala.runtime.AbstractFunction1() {
            public Object apply(Object each) { return Boolean.valueOf(each == rdd); }
        });
        return found.length > 0 && found[0].numCachedPartitions() == found[0].numPartitions();
    }

    static void forget(List rdds) {
        for (int n = 0; n < rdds.size(); n++) Fields.set(rdds.get(n), RDD.class, "partitions_", null);
    }
}
