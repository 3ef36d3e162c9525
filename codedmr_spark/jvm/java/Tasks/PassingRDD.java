// A Python task that leaves no Python behind. Spark would keep its worker, and the daemon that forks workers, for good.
//
// Spark keeps daemons apart by their variables. So each task sets one to a value of its own, and ends only that daemon.

package codedmr.tasks;

import java.util.*;
import org.apache.spark.*;
import org.apache.spark.api.python.*;
import org.apache.spark.rdd.RDD;

class PassingRDD extends RDD {
    private final RDD python;

    PassingRDD(RDD python) {
        super(python, python.elementClassTag());
        this.python = python;
    }

    public Partition[] getPartitions() { return python.partitions(); }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        String mark = UUID.randomUUID().toString();
        ((PythonFunction) Fields.get(python, PythonRDD.class, "func")).envVars().put("CODEDMR_PASSING", mark);
        List answers = new ArrayList();
        try {
            for (scala.collection.Iterator each = python.iterator(partition, task); each.hasNext();) answers.add(each.next());
        } finally {
            endDaemon(mark);
        }
        return scala.collection.JavaConverters.asScalaIterator(answers.iterator());
    }

    private static void endDaemon(String mark) {
        try {
            Object env = Env.current();
            synchronized (env) {
                scala.collection.Iterable daemons = (scala.collection.Iterable) Fields.get(env, env.getClass(), "pythonWorkers");
                for (scala.collection.Iterator each = daemons.iterator(); each.hasNext();) {
                    scala.Tuple2 entry = (scala.Tuple2) each.next();
                    if (entry._1().toString().contains(mark)) ((PythonWorkerFactory) entry._2()).stop();
                }
            }
        } catch (Throwable error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("An idle Python is left running.", error);
        }
    }
}
