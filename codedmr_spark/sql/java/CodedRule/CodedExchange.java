// Spark's shuffle exchange, with another way for its rows to travel.
//
// Spark's own code still gives each row its partition, and adaptive execution still sees sizes and chooses what each
// task reads. The driver's Python is asked twice, and either time it may leave the exchange to the superclass:
//
//   when the map is due     it maps each split once and calls `accept`, or does nothing
//   for each read           it returns the frames of these slices, or null

package codedmr.sql;

import java.io.*;
import java.util.*;
import java.util.concurrent.*;
import java.util.function.Function;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.sql.catalyst.expressions.*;
import org.apache.spark.sql.catalyst.plans.QueryPlan;
import org.apache.spark.sql.catalyst.plans.logical.Statistics;
import org.apache.spark.sql.execution.*;
import org.apache.spark.sql.execution.exchange.*;
import org.apache.spark.sql.execution.metric.*;
import org.apache.spark.storage.BlockManagerId;
import org.apache.spark.unsafe.Platform;
import org.apache.spark.util.CollectionAccumulator;

public class CodedExchange extends ShuffleExchangeExec {
    final transient Reducers reducers;
    private final transient CodedRule rule;
    private final transient PlanFindings findings;
    private final transient Object mapping = new Object(), reading = new Object(), measuring = new Object();
    private final transient String jobTag = "codedmr-" + UUID.randomUUID();
    /** What Python wants run on the thread that has the query's settings, while that thread waits for its answer. */
    private final transient BlockingQueue errands = new LinkedBlockingQueue();
    private final transient HashMap sqlSettings = new HashMap();
    private transient String execution;
    private transient Release release;
    private transient Throwable mapFailure;
    private transient scala.collection.immutable.Map allMetrics;
    private transient scala.concurrent.Future statistics;
    private transient CollectionAccumulator accounts;
    private transient RDD pairs, everything;
    private transient long[] totals, partitionBytes;
    private transient volatile Function reader;
    private transient volatile Throwable failure;
    private transient volatile boolean offered, cancelled;

    CodedExchange(ShuffleExchangeExec like, CodedRule rule, PlanFindings findings, Reducers reducers) {
        super(like.outputPartitioning(), like.child(), like.shuffleOrigin(), like.advisoryPartitionSize()
            /*pipelined: , like.pipelined() */);
        this.rule = rule;
        this.findings = findings;
        this.reducers = reducers;
        copyTagsFrom(like);
    }

    // What Python calls

    public PlanFindings findings() { return findings; }

    public String settings() { return Callers.settings(conf()); }

    public boolean isCancelled() { return cancelled; }

    public String execution() { return execution; }

    public int splits() { return inputRDD().getNumPartitions(); }

    public int partitions() { return ((ShuffleDependency) onQueryThread(new Depend(this))).partitioner().numPartitions(); }

    /** The frames of each split, for its first replica or for the others, and its routing if `routed`. */
    public RDD frames(boolean first, boolean routed) {
        SparkConf conf = sparkContext().conf();
        String codec = conf.getBoolean("spark.shuffle.compress", true) ? conf.get("spark.io.compression.codec", "lz4") : null;
        if (first) accounts = sparkContext().collectionAccumulator();
        if (pairs == null) pairs = ((ShuffleDependency) onQueryThread(new Depend(this))).rdd();
        FramesRDD frames = new FramesRDD(pairs, sqlSettings, output().size(), numPartitions(), codec, first ? accounts : null);
        frames.exact = findings.has("partition-dependent");
        if (routed) frames.keys = Scala.seq(keyColumns());
        return frames;
    }

    /** Run a job as part of the query. Returns its records, each behind its length, or null if it has failed. */
    public byte[] collect(RDD records, String name) {
        try {
            return (byte[]) onQueryThread(new Collect(records, name));
        } catch (Exception error) {
            mapFailure = error;
            return null;
        }
    }

    public Throwable mapFailure() { return mapFailure; }

    /** With `onFailure`, the blocks go too if the query fails or is cancelled. */
    public Release release(boolean onFailure) throws Exception {
        Object state = session().sharedState();
        org.apache.spark.sql.execution.ui.SQLAppStatusStore queries = ((org.apache.spark.sql.internal.SharedState) state).statusStore();
        return release = new Release(tracker(), shuffleDependency().shuffleId(), queries, onFailure ? execution : null);
    }

    /** Take the exchange over, now that each split has been mapped once. `locations` has each partition's server. */
    public void accept(Function reader, String locations, boolean isSpread) {
        long[][] bySplit = new long[splits()][];
        for (Iterator each = ((List) accounts.value()).iterator(); each.hasNext();) {
            long[] account = (long[]) each.next();
            bySplit[(int) account[Account.SPLIT]] = account;
        }
        accounts = null;
        totals = new long[Account.PARTITIONS + numPartitions()];
        for (int split = 0; split < bySplit.length; split++) {
            for (int n = 0; n < totals.length; n++) totals[n] += bySplit[split][n];
        }
        registerSizes(bySplit);
        release.isRegistered = true;
        partitionBytes = tracker().getStatistics(shuffleDependency()).bytesByPartitionId();
        metric("dataSize").set(totals[Account.ROW_BYTES]);
        metric("shuffleRecordsWritten").set(totals[Account.ROWS]);
        metric("shuffleBytesWritten").set(totals[Account.FRAME_BYTES]);
        reducers.weight = isSpread ? Reducers.SPREAD : totals[Account.FRAME_BYTES];
        reducers.locations = Reducers.parse(locations);
        this.reader = reader;
    }

    /** Have the query fail with this. */
    public void fail(Throwable cause) { failure = cause; }

    public String partitionBytes() { return Arrays.toString(partitionBytes); }

    public DriverMetric metric(String name) { return new DriverMetric(this, name, execution); }

    // What Spark calls

    public scala.concurrent.Future mapOutputStatisticsFuture() {
        synchronized (jobTag) {
            if (statistics == null) {
                StartMap start = new StartMap(this);
                statistics = new MapAction(this, start);
                inCaller(start.task);
            }
            return statistics;
        }
    }

    public Statistics runtimeStatistics() {
        Statistics sparks = super.runtimeStatistics();
        if (reader == null) return sparks;
        scala.Option rows = scala.Option.apply(scala.math.BigInt.apply(totals[Account.ROWS]));
        return sparks.copy(scala.math.BigInt.apply(totals[Account.ROW_BYTES]), rows, sparks.attributeStats(), sparks.isRuntime());
    }

    public RDD getShuffleRDD(ShufflePartitionSpec[] specs) {
        RDD rows = reader == null ? null : (RDD) await(new Read(this, specs));
        return rows == null ? super.getShuffleRDD(specs) : rows;
    }

    public RDD doExecute() {
        synchronized (reading) {
            if (everything == null) {
                if (!offered) await(new Offer(this));
                if (failure != null) Platform.throwException(failure);
                everything = reader == null ? super.doExecute() : getShuffleRDD(SliceSpec.whole(numPartitions()));
            }
            return everything;
        }
    }

    /** It must not lock this object, which Spark does while the map waits for a subquery that wants these. */
    public scala.collection.immutable.Map metrics() {
        scala.collection.immutable.Map sparks = super.metrics();
        synchronized (measuring) {
            if (allMetrics == null) {
                SQLMetric sent = SQLMetrics.createSizeMetric(sparkContext(), "bytes sent by agents", -1L);
                SQLMetric replicas = SQLMetrics.createMetric(sparkContext(), "redundancy");
                allMetrics = Scala.with(Scala.with(sparks, "sentBytes", sent), "redundancy", replicas);
            }
            return allMetrics;
        }
    }

    public String nodeName() { return isLeftToSpark() ? super.nodeName() : "CodedExchange"; }

    public ShuffleExchangeExec withNewChildInternal(SparkPlan child) {
        return new CodedExchange(super.withNewChildInternal(child), rule, findings, reducers);
    }

    public SparkPlan makeCopy(Object[] arguments) {
        return new CodedExchange((ShuffleExchangeExec) plain().makeCopy(arguments), rule, findings, reducers);
    }

    public scala.collection.immutable.List jsonFields() { return plain().jsonFields(); }

    /** As Spark's own, so that equal exchanges are still reused. */
    public QueryPlan doCanonicalize() { return plain().canonicalized(); }

    public boolean canEqual(Object other) { return this == other; }

    public boolean equals(Object other) { return this == other; }

    /** Plans travel in tasks, and an executor may lack this class. */
    public Object writeReplace() { return plain(); }

    // What runs on a caller's thread

    boolean isLeftToSpark() { return offered ? reader == null : !rule.mayCode(findings, conf()); }

    void offer() {
        synchronized (mapping) {
            if (!offered) {
                sparkContext().addJobTag(jobTag);
                metrics();
                inputRDD();
                noteQuery();
                askPython();
                offered = true;
            }
        }
        if (failure != null) Platform.throwException(failure);
    }

    private void noteQuery() {
        execution = sparkContext().getLocalProperty(SQLExecution.EXECUTION_ID_KEY());
        for (Iterator each = Scala.list(conf().getAllConfs()).iterator(); each.hasNext();) {
            scala.Tuple2 setting = (scala.Tuple2) each.next();
            if (((String) setting._1()).startsWith("spark.sql.")) sqlSettings.put(setting._1(), setting._2());
        }
    }

    /** Another thread calls Python, and this one runs its errands until it has answered. */
    private void askPython() {
        Future answer = inCaller(new AskPython(this));
        try {
            for (Object errand = errands.take(); errand != this; errand = errands.take()) ((Runnable) errand).run();
            answer.get();
            SessionFiles.giveOurs(sparkContext());
        } catch (Exception error) {
            Platform.throwException(error instanceof ExecutionException ? error.getCause() : error);
        }
    }

    void callPython() {
        try {
            rule.offer(this);
        } finally {
            errands.add(this);
        }
    }

    private Object onQueryThread(Callable errand) {
        FutureTask task = new FutureTask(errand);
        errands.add(task);
        try {
            return task.get();
        } catch (Exception error) {
            Platform.throwException(error instanceof ExecutionException ? error.getCause() : error);
            return null;
        }
    }

    /** The columns that choose a row's partition. Rows that are dealt out in turn are placed by all of them. */
    private List keyColumns() {
        Object partitioning = outputPartitioning();
        List columns = Scala.list(output()), keys = new ArrayList();
        for (int n = 0; numPartitions() > 1 && n < columns.size(); n++) {
            Attribute column = (Attribute) columns.get(n);
            if (!(partitioning instanceof Expression) || ((Expression) partitioning).references().contains((NamedExpression) column)) {
                keys.add(new BoundReference(n, column.dataType(), true));
            }
        }
        return keys;
    }

    scala.concurrent.Future map() {
        offer();
        if (cancelled) Platform.throwException(new SparkException("The exchange was cancelled."));
        if (reader == null) return super.mapOutputStatisticsFuture();
        return scala.concurrent.Future$.MODULE$.successful(new MapOutputStatistics(shuffleDependency().shuffleId(), partitionBytes));
    }

    RDD read(ShufflePartitionSpec[] specs) {
        synchronized (mapping) {
            RDD frames = reader == null ? null : (RDD) Callers.call(reader, new Object[] {this, SliceSpec.lines(specs, splits())});
            SessionFiles.giveOurs(sparkContext());
            if (failure != null) Platform.throwException(failure);
            if (frames != null) return new RowsRDD(frames, output().size(), (SQLMetric) metrics().apply("recordsRead"));
            if (reader != null) tracker().unregisterAllMapAndMergeOutput(shuffleDependency().shuffleId());
            reader = null;
            return null;
        }
    }

    void cancel() {
        cancelled = true;
        sparkContext().cancelJobsWithTag(jobTag);
    }

    private ShuffleExchangeExec plain() { return super.withNewChildInternal(child()); }

    private MapOutputTrackerMaster tracker() {
        return ((org.apache.spark.scheduler.TaskSchedulerImpl) sparkContext().taskScheduler()).mapOutputTracker();
    }

    /** Adaptive execution asks Spark's tracker for each split's share of a skewed partition. No task reads these. */
    private void registerSizes(long[][] bySplit) {
        int shuffle = shuffleDependency().shuffleId();
        BlockManagerId nowhere = BlockManagerId.apply("driver", "codedmr", 1, scala.Option.empty());
        tracker().registerShuffle(shuffle, bySplit.length, numPartitions());
        for (int split = 0; split < bySplit.length; split++) {
            long[] sizes = Account.sparkBytes(bySplit[split]);
            tracker().registerMapOutput(shuffle, split,
                org.apache.spark.scheduler.MapStatus$.MODULE$.apply(nowhere, sizes, (long) split /*checksums: , 0L */));
        }
    }

    /** Run with the job group, the execution and the session of the calling thread. */
    private Future inCaller(scala.Function0 task) { return SQLExecution.withThreadLocalCaptured(session(), Callers.POOL, task); }

    private Object await(scala.Function0 task) {
        try {
            return inCaller(task).get();
        } catch (ExecutionException wrapped) {
            Platform.throwException(wrapped.getCause());
        } catch (InterruptedException interrupted) {
            cancel();
            Platform.throwException(interrupted);
        }
        return null;
    }
}

class Offer extends scala.runtime.AbstractFunction0 {
    private final CodedExchange exchange;

    Offer(CodedExchange exchange) { this.exchange = exchange; }

    public Object apply() {
        exchange.offer();
        return null;
    }
}

class AskPython extends scala.runtime.AbstractFunction0 {
    private final CodedExchange exchange;

    AskPython(CodedExchange exchange) { this.exchange = exchange; }

    public Object apply() {
        exchange.callPython();
        return null;
    }
}

/** Making the dependency may run a job, to sample the bounds of a range. */
class Depend implements Callable {
    private final CodedExchange exchange;

    Depend(CodedExchange exchange) { this.exchange = exchange; }

    public Object call() { return exchange.shuffleDependency(); }
}

class Collect implements Callable {
    private static final String DESCRIPTION = "spark.job.description";
    /** The plugin cancels these jobs if Python is gone. */
    private static final String TAG = "codedmr-first-map";
    private final RDD records;
    private final String name;

    Collect(RDD records, String name) { this.records = records; this.name = name; }

    public Object call() throws IOException {
        SparkContext context = records.context();
        SessionFiles.giveOurs(context);
        String description = context.getLocalProperty(DESCRIPTION);
        context.setLocalProperty(DESCRIPTION, name);
        context.addJobTag(TAG);
        try {
            ByteArrayOutputStream bytes = new ByteArrayOutputStream();
            DataOutputStream out = new DataOutputStream(bytes);
            Object[] collected = (Object[]) records.collect();
            for (int n = 0; n < collected.length; n++) {
                out.writeInt(((byte[]) collected[n]).length);
                out.write((byte[]) collected[n]);
            }
            return bytes.toByteArray();
        } finally {
            context.removeJobTag(TAG);
            context.setLocalProperty(DESCRIPTION, description);
        }
    }
}

class Read extends scala.runtime.AbstractFunction0 {
    private final CodedExchange exchange;
    private final ShufflePartitionSpec[] specs;

    Read(CodedExchange exchange, ShufflePartitionSpec[] specs) { this.exchange = exchange; this.specs = specs; }

    public Object apply() { return exchange.read(specs); }
}

/** Gives the future of the map's statistics, which `task` completes. */
class StartMap extends scala.runtime.AbstractFunction1 {
    final scala.concurrent.Promise promise = scala.concurrent.Promise$.MODULE$.apply();
    final scala.Function0 task;

    StartMap(final CodedExchange exchange) {
        final scala.concurrent.Promise outcome = promise;
        task = new scala.runtime.AbstractFunction0() {
            public Object apply() {
                try {
                    outcome.completeWith(exchange.map());
                } catch (Throwable cause) {
                    outcome.tryFailure(cause);
                }
                return null;
            }
        };
    }

    public Object apply(Object submitter) { return promise.future(); }
}

/** A future that adaptive execution can cancel. Spark 3 calls the one method, and Spark 4 the other. */
class MapAction extends ComplexFutureAction {
    private final CodedExchange exchange;

    MapAction(CodedExchange exchange, StartMap start) {
        super(start);
        this.exchange = exchange;
    }

    public void cancel() { exchange.cancel(); }

    public void cancel(scala.Option reason) { exchange.cancel(); }
}
