// Take back all that Spark has derived from a shuffle, so that it is computed again from the shuffle's new output.
//
//   what holds old rows                  what becomes of it
//   outputs of later shuffles            removed
//   their tasks that are under way       voided: Spark ignores their outputs, and runs them again
//   cached blocks                        removed. If tasks are under way that could store more, the cache is turned off
//   result tasks that are under way      killed
//   results that a job has returned      nothing can be done, so the job fails
//
// It runs while the scheduler's thread waits, so no stage starts and no task's end is acted on meanwhile.

package codedmr.rollback;

import java.lang.ref.Reference;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.scheduler.*;
import org.apache.spark.storage.BlockManagerMaster;

public class Rollback {
    private static final long VOID = -1, KILL_MILLISECONDS = 20000;
    private final Map derives = new IdentityHashMap();
    private final Set origins = new HashSet();
    /** The scheduler forgets an attempt just before it queues the end of its last task. */
    private final Set watched = new HashSet();
    private SparkContext context;
    private DAGScheduler stages;
    private TaskSchedulerImpl tasks;

    /** Returns what was done. A job that cannot be saved fails with `message`. */
    public String run(SparkContext context, List shuffles, boolean wasRead, String message) throws Exception {
        this.context = context;
        stages = context.dagScheduler();
        tasks = (TaskSchedulerImpl) context.taskScheduler();
        origins.addAll(shuffles);
        boolean isUnderWay = voidTasks();
        int failed = 0;
        for (Iterator each = list(stages.activeJobs()).iterator(); each.hasNext();) {
            ActiveJob job = (ActiveJob) each.next();
            if (derives(job.finalStage().rdd()) && hasReturnedRows(job, wasRead)) {
                job.listener().jobFailed(new SparkException(message));
                stages.cancelJob(job.jobId(), scala.Option.apply(message));
                failed++;
            }
        }
        return removeOutputs() + " shuffles and " + removeCaches(isUnderWay) + " caches were reset, and " + failed + " jobs failed";
    }

    private boolean derives(RDD rdd) {
        if (!derives.containsKey(rdd)) {
            boolean found = false;
            for (Iterator each = list(rdd.dependencies()).iterator(); !found && each.hasNext();) {
                Dependency dependency = (Dependency) each.next();
                found = isOrigin(dependency) || derives(dependency.rdd());
            }
            derives.put(rdd, Boolean.valueOf(found));
        }
        return ((Boolean) derives.get(rdd)).booleanValue();
    }

    private boolean isOrigin(Object dependency) {
        return dependency instanceof ShuffleDependency
            && origins.contains(Integer.valueOf(((ShuffleDependency) dependency).shuffleId()));
    }

    /** The shuffle's own later map stages depend on its first, but read none of its rows. */
    private boolean isReader(int number) {
        scala.Option found = stages.stageIdToStage().get(Integer.valueOf(number));
        if (found.isEmpty()) return false;
        Stage stage = (Stage) found.get();
        return derives(stage.rdd()) && !(stage instanceof ShuffleMapStage && isOrigin(((ShuffleMapStage) stage).shuffleDep()));
    }

    /** Spark ignores a map task that is no newer than its executor's last failure. Returns whether any were under way. */
    private boolean voidTasks() throws Exception {
        scala.collection.mutable.Map failures = (scala.collection.mutable.Map) field(stages, DAGScheduler.class, "executorFailureEpoch");
        boolean found = false;
        for (Iterator each = list(context.getExecutorIds()).iterator(); each.hasNext();) noteFailure(failures, each.next());
        noteFailure(failures, "driver");
        for (Iterator each = taskSets().iterator(); each.hasNext();) {
            TaskSetManager set = (TaskSetManager) each.next();
            if (!isReader(set.stageId())) continue;
            for (int n = 0; n < set.tasks().length; n++) set.tasks()[n].epoch_$eq(VOID);
            found = true;
        }
        for (Iterator each = unheardSuccesses().iterator(); each.hasNext();) {
            CompletionEvent event = (CompletionEvent) each.next();
            if (!isReader(event.task().stageId())) continue;
            event.task().epoch_$eq(VOID);
            noteFailure(failures, event.taskInfo().executorId());
            found = true;
        }
        return found;
    }

    private static void noteFailure(scala.collection.mutable.Map failures, Object executor) {
        if (!failures.contains(executor)) failures.put(executor, Long.valueOf(VOID));
    }

    /** A job that skips the first partition goes on from an earlier one, as those of `take` and `toLocalIterator` do. */
    private boolean hasReturnedRows(ActiveJob job, boolean wasRead) throws Exception {
        if (!(job.finalStage() instanceof ResultStage)) return false;
        ResultStage stage = (ResultStage) job.finalStage();
        if (job.numFinished() > 0 || wasRead && Arrays.stream(stage.partitions()).min().orElse(0) > 0) return true;
        tasks.killAllTaskAttempts(stage.id(), false, "its input was mapped again");
        for (long end = System.currentTimeMillis() + KILL_MILLISECONDS; isRunning(stage); Thread.sleep(20)) {
            if (System.currentTimeMillis() > end) return true;
        }
        for (Iterator each = unheardSuccesses().iterator(); each.hasNext();) {
            if (((CompletionEvent) each.next()).task().stageId() == stage.id()) return true;
        }
        return false;
    }

    /** Whether an attempt of the stage may yet start a task, or has one whose end has not been queued. */
    private boolean isRunning(Stage stage) throws Exception {
        synchronized (tasks) {
            for (Iterator each = taskSets().iterator(); each.hasNext();) {
                TaskSetManager set = (TaskSetManager) each.next();
                if (set.stageId() == stage.id()) watched.add(set);
            }
            for (Iterator each = watched.iterator(); each.hasNext();) {
                TaskSetManager set = (TaskSetManager) each.next();
                if (set.stageId() != stage.id()) continue;
                if (!set.isZombie()) return true;
                for (Iterator infos = list(set.taskInfos().values()).iterator(); infos.hasNext();) {
                    if (!((TaskInfo) infos.next()).finished()) return true;
                }
            }
            return false;
        }
    }

    private int removeOutputs() throws Exception {
        Set known = Collections.newSetFromMap(new IdentityHashMap());
        for (Iterator each = list(stages.shuffleIdToMapStage().values()).iterator(); each.hasNext();) {
            known.add(((ShuffleMapStage) each.next()).shuffleDep());
        }
        if (context.cleaner().isDefined()) {  // It knows the shuffles of jobs that have ended, which later ones may use.
            Set references = (Set) field(context.cleaner().get(), ContextCleaner.class, "referenceBuffer");
            for (Iterator each = references.iterator(); each.hasNext();) known.add(((Reference) each.next()).get());
        }
        MapOutputTrackerMaster tracker = tasks.mapOutputTracker();
        int count = 0;
        for (Iterator each = known.iterator(); each.hasNext();) {
            Object found = each.next();
            if (!(found instanceof ShuffleDependency) || isOrigin(found)) continue;
            ShuffleDependency shuffle = (ShuffleDependency) found;
            if (tracker.getNumAvailableOutputs(shuffle.shuffleId()) > 0 && derives(shuffle.rdd())) {
                tracker.unregisterAllMapAndMergeOutput(shuffle.shuffleId());
                count++;
            }
        }
        tracker.incrementEpoch();
        return count;
    }

    private int removeCaches(boolean isUnderWay) throws Exception {
        BlockManagerMaster blocks = (BlockManagerMaster) field(stages, DAGScheduler.class, "blockManagerMaster");
        int count = 0;
        for (Iterator each = list(context.getPersistentRDDs().values()).iterator(); each.hasNext();) {
            RDD rdd = (RDD) each.next();
            if (!derives(rdd)) continue;
            if (isUnderWay) rdd.unpersist(true);
            else blocks.removeRdd(rdd.id(), true);
            count++;
        }
        return count;
    }

    private List taskSets() throws Exception {
        List sets = new ArrayList();
        synchronized (tasks) {
            Object byStage = field(tasks, TaskSchedulerImpl.class, "taskSetsByStageIdAndAttempt");
            for (Iterator each = list(((scala.collection.Map) byStage).values()).iterator(); each.hasNext();) {
                sets.addAll(list(((scala.collection.Map) each.next()).values()));
            }
        }
        return sets;
    }

    /** The tasks that have ended well, and that the scheduler has yet to hear of. */
    private List unheardSuccesses() {
        List events = new ArrayList();
        synchronized (tasks) {
            Object[] queued = stages.eventProcessLoop().org$apache$spark$util$EventLoop$$eventQueue().toArray();
            for (int n = 0; n < queued.length; n++) {
                if (queued[n] instanceof CompletionEvent && ((CompletionEvent) queued[n]).reason() == Success$.MODULE$) events.add(queued[n]);
            }
        }
        return events;
    }

    private static Object field(Object target, Class declaring, String name) throws Exception {
        java.lang.reflect.Field field = declaring.getDeclaredField(name);
        field.setAccessible(true);
        return field.get(target);
    }

    private static List list(scala.collection.Iterable values) {
        List list = new ArrayList();
        for (scala.collection.Iterator each = values.iterator(); each.hasNext();) list.add(each.next());
        return list;
    }
}
