// Counts the shuffles that Spark itself has run, in bounded memory. spark_shuffles.py reads its lines.

package codedmr.reporting;

import java.util.*;
import org.apache.spark.*;
import org.apache.spark.scheduler.*;
import org.apache.spark.status.api.v1.StageData;

public class ShuffleTally extends SparkListener implements Comparator {
    private static final int MOST_LISTED = 10;
    /** The stage, the bytes and the name of each of the largest. */
    private final PriorityQueue largest = new PriorityQueue(MOST_LISTED + 1, this);
    private SparkContext context;
    private long count, bytes;

    /** Count from the application's start, as far back as Spark remembers. */
    public void follow(SparkContext context) {
        this.context = context;
        if (context.dagScheduler().numTotalJobs() > 0) {
            settle();
            scala.collection.Iterator stages = context.statusStore().stageList(null, false, false, new double[0], new ArrayList()).iterator();
            while (stages.hasNext()) {
                StageData stage = (StageData) stages.next();
                if (stage.completionTime().isDefined() && stage.shuffleWriteBytes() > 0) {
                    add(stage.stageId(), stage.attemptId(), stage.shuffleWriteBytes(), stage.name());
                }
            }
        }
        context.addSparkListener(this);
    }

    public void onStageCompleted(SparkListenerStageCompleted event) {
        StageInfo stage = event.stageInfo();
        if (stage.shuffleDepId().isDefined() && stage.taskMetrics() != null) {
            add(stage.stageId(), stage.attemptNumber(), stage.taskMetrics().shuffleWriteMetrics().bytesWritten(), stage.name());
        }
    }

    /** The count and the bytes of all, and then a line for each of the largest. */
    public String lines() {
        settle();
        synchronized (this) {
            StringBuilder lines = new StringBuilder(count + " " + bytes);
            for (Iterator each = largest.iterator(); each.hasNext();) {
                Object[] row = (Object[]) each.next();
                lines.append("\n" + row[0] + " " + row[1] + " " + row[2]);
            }
            return lines.toString();
        }
    }

    public int compare(Object one, Object other) { return ((Long) ((Object[]) one)[1]).compareTo((Long) ((Object[]) other)[1]); }

    /** Our own stages shuffle only manifests. */
    private synchronized void add(int stage, int attempt, long written, String name) {
        if (name.startsWith("codedmr: ")) return;
        if (attempt == 0) count++;
        bytes += written;
        largest.add(new Object[] {Integer.valueOf(stage), Long.valueOf(written), name.replaceAll(" \\[codedmr .*", "").replaceAll("\\s", " ")});
        if (largest.size() > MOST_LISTED) largest.poll();
    }

    /** While the context stops, its listeners' thread may be waiting for our caller. */
    private void settle() {
        try {
            if (!context.isStopped()) context.listenerBus().waitUntilEmpty(2000L);
        } catch (Exception error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("Spark's latest stages may not be counted.", (Throwable) error);
        }
    }
}
