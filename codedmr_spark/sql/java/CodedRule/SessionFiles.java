// A session may keep its jars and files apart from the others', and ours are added to the default one.

package codedmr.sql;

import java.util.*;
import org.apache.spark.*;

class SessionFiles {
    /** Give the tasks of this thread's session the jars and files that we have added. */
    static void giveOurs(SparkContext context) {
        scala.Option session = JobArtifactSet$.MODULE$.getCurrentJobArtifactState();
        if (session.isEmpty()) return;
        String name = ((JobArtifactState) session.get()).uuid();
        JobArtifactSet given = JobArtifactSet$.MODULE$.getActiveOrDefault(context);
        share(context.addedJars(), name, given.jars());
        share(context.addedFiles(), name, given.files());
    }

    private static void share(scala.collection.concurrent.Map bySession, String name, scala.collection.Map given) {
        scala.Option common = bySession.get(Callers.DEFAULT);
        List files = common.isEmpty() ? new ArrayList() : Scala.list((scala.collection.Iterable) common.get());
        for (Iterator each = files.iterator(); each.hasNext();) {
            scala.Tuple2 file = (scala.Tuple2) each.next();
            if (!((String) file._1()).matches(".*/codedmr[-_][^/]*") || given.contains(file._1())) continue;
            bySession.putIfAbsent(name, new scala.collection.concurrent.TrieMap());
            ((scala.collection.concurrent.Map) bySession.apply(name)).putIfAbsent(file._1(), file._2());
        }
    }
}
