// The threads that call Python, and the files that its tasks need.
//
// A session may keep its jars and files apart from the others'. Python works for all sessions, so it is called as part
// of the default one. In a user's, it would start workers for each, and our jars would end with it. In none, its jobs
// would be given the files of all.

package codedmr.sql;

import java.util.*;
import java.util.concurrent.*;
import java.util.function.Function;
import org.apache.spark.*;

class Callers {
    private static final String DEFAULT = "default";
    /** Python keeps a thread for each thread that has called it, so these are reused and never end. */
    static final ExecutorService POOL = new ThreadPoolExecutor(
        0, Integer.MAX_VALUE, Long.MAX_VALUE, TimeUnit.NANOSECONDS, (BlockingQueue) new SynchronousQueue(),
        org.apache.spark.util.ThreadUtils.namedThreadFactory("codedmr-exchange"));

    /** Call Python on this thread. Returns null if Python is gone. */
    static Object call(final Function python, final Object argument) {
        boolean isApart = JobArtifactSet$.MODULE$.getCurrentJobArtifactState().isDefined();
        JobArtifactState common = isApart ? new JobArtifactState(DEFAULT, scala.Option.empty()) : null;
        try {
            return JobArtifactSet$.MODULE$.withActiveJobArtifactState(common, new scala.runtime.AbstractFunction0() {
                public Object apply() { return python.apply(argument); }
            });
        } catch (py4j.Py4JException error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("Python did not answer, so Spark goes on alone.", (Throwable) error);
            return null;
        }
    }

    /** The same, from any thread. */
    static Object await(final Function python, final Object argument) throws Exception {
        return POOL.submit(new Callable() { public Object call() { return Callers.call(python, argument); } }).get();
    }

    /** Give the tasks of this thread's session the jars and files that we have added. */
    static void shareFiles(SparkContext context) {
        scala.Option session = JobArtifactSet$.MODULE$.getCurrentJobArtifactState();
        if (session.isEmpty()) return;
        String name = ((JobArtifactState) session.get()).uuid();
        JobArtifactSet given = JobArtifactSet$.MODULE$.getActiveOrDefault(context);
        share(context.addedJars(), name, given.jars());
        share(context.addedFiles(), name, given.files());
    }

    private static void share(scala.collection.concurrent.Map bySession, String name, scala.collection.Map given) {
        scala.Option common = bySession.get(DEFAULT);
        List files = common.isEmpty() ? new ArrayList() : Scala.list((scala.collection.Iterable) common.get());
        for (Iterator each = files.iterator(); each.hasNext();) {
            scala.Tuple2 file = (scala.Tuple2) each.next();
            if (!((String) file._1()).matches(".*/codedmr[-_][^/]*") || given.contains(file._1())) continue;
            bySession.putIfAbsent(name, new scala.collection.concurrent.TrieMap());
            ((scala.collection.concurrent.Map) bySession.apply(name)).putIfAbsent(file._1(), file._2());
        }
    }
}
