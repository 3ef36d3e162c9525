// The threads that call Python. Any unit that names this class is compiled with it.
//
// A session may keep its jars and files apart from the others'. Python works for all sessions, so it is called as part
// of the default one. In a user's, it would start workers for each, and our jars would end with it. In none, its jobs
// would be given the files of all.

import java.util.*;
import java.util.concurrent.*;
import java.util.function.Function;
import org.apache.spark.*;
import org.apache.spark.sql.internal.SQLConf;

class Callers {
    static final String DEFAULT = "default", PREFIX = "spark.codedmr.";
    /** Python keeps a thread for each thread that has called it, so these are reused and never end. */
    static final ExecutorService POOL = new ThreadPoolExecutor(
        0, Integer.MAX_VALUE, Long.MAX_VALUE, TimeUnit.NANOSECONDS, (BlockingQueue) new SynchronousQueue(),
        org.apache.spark.util.ThreadUtils.namedThreadFactory("codedmr-exchange"));

    static boolean isApart() { return JobArtifactSet$.MODULE$.getCurrentJobArtifactState().isDefined(); }

    /** Call Python on this thread. Returns null if Python is gone. */
    static Object call(Function python, Object argument) { return call(python, argument, isApart()); }

    static Object call(final Function python, final Object argument, boolean isApart) {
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

    /** A session's own settings for coding, with a zero after each name and each value. */
    static String settings(SQLConf conf) {
        StringBuilder text = new StringBuilder();
        for (scala.collection.Iterator each = conf.getAllConfs().iterator(); each.hasNext();) {
            scala.Tuple2 setting = (scala.Tuple2) each.next();
            if (((String) setting._1()).startsWith(PREFIX)) text.append(setting._1() + "\0" + setting._2() + "\0");
        }
        return text.toString();
    }
}
