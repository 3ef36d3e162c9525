// Finds where each split of an RDD has its input, and counts what its replicas fetch from other hosts.
//
// Janino compiles this file, and knows neither generics nor lambdas. inputs.py reads the lines that it makes.

package codedmr.inputs;

import java.util.*;
import org.apache.hadoop.fs.FileSystem;
import org.apache.hadoop.mapred.FileSplit;
import org.apache.hadoop.mapred.InputSplit;
import org.apache.spark.*;
import org.apache.spark.rdd.*;
import org.apache.spark.sql.execution.datasources.FilePartition;
import org.apache.spark.sql.execution.datasources.PartitionedFile;
import org.apache.spark.sql.execution.datasources.v2.DataSourceRDDPartition;
import org.apache.spark.storage.*;
import org.apache.spark.util.CollectionAccumulator;
import org.apache.spark.util.TaskCompletionListener;

public class Inputs {
    /** A line for each split. `results` has the ids of the RDDs that coded shuffles end in. */
    public String describe(RDD rdd, List results) {
        Finder finder = new Finder(new HashSet(results), CachedBlock.manager().master());
        StringBuilder lines = new StringBuilder();
        for (int split = 0; split < rdd.getNumPartitions(); split++) {
            SplitOrigin origin = finder.find(rdd, split);
            List holders = origin.holders();
            double share = holders.isEmpty() ? 1 : origin.share((String) holders.get(0));
            lines.append(origin.kind).append('\t').append(origin.size).append('\t').append(origin.carried).append('\t');
            lines.append(share).append('\t').append(String.join(",", holders)).append('\t');
            lines.append(String.join(",", origin.blocks)).append('\n');
        }
        return lines.toString();
    }

    /** `rdd`, whose tasks each add a line to `readings`. `blocks` has a line of cached blocks for each split. */
    public RDD metered(RDD rdd, int firstSplit, String blocks, CollectionAccumulator readings) {
        return new MeteredRDD(rdd, firstSplit, blocks.split("\n", -1), readings);
    }

    /** The accumulator's lines, as one text. */
    public String lines(CollectionAccumulator readings) {
        return String.join("\n", (List) readings.value());
    }
}

/** Where a split's input is. A size of -1 is unknown. */
class SplitOrigin {
    private static final double NEARLY_ALL = 0.9;
    String kind;
    long size;
    /** The bytes of a list that travel in each task, even where a cache makes them needless. */
    long carried;
    /** The share of the input that each host has. */
    final Map shares = new LinkedHashMap();
    final List blocks = new ArrayList();

    SplitOrigin(String kind, long size) { this.kind = kind; this.size = size; }

    double share(String host) { return shares.containsKey(host) ? ((Double) shares.get(host)).doubleValue() : 0.0; }

    void add(String host, double share) {
        if (!host.equals("localhost")) shares.put(host, Double.valueOf(Math.min(1.0, share(host) + share)));
    }

    /** The hosts that have nearly all of it or, failing those, the one that has most. */
    List holders() {
        List holders = new ArrayList();
        String best = null;
        for (Iterator hosts = shares.keySet().iterator(); hosts.hasNext();) {
            String host = (String) hosts.next();
            if (share(host) >= NEARLY_ALL) holders.add(host);
            if (best == null || share(host) > share(best)) best = host;
        }
        if (holders.isEmpty() && best != null) holders.add(best);
        return holders;
    }
}

/** Follows narrow dependencies down to a cached block, a coded result or a source. */
class Finder {
    private final Set results;
    private final BlockManagerMaster master;
    private final Map found = new HashMap();
    private final Set withoutHosts = new HashSet();

    Finder(Set results, BlockManagerMaster master) { this.results = results; this.master = master; }

    SplitOrigin find(RDD rdd, int split) {
        RDDBlockId block = new RDDBlockId(rdd.id(), split);
        if (!found.containsKey(block)) {
            found.put(block, rdd.getStorageLevel().isValid() ? inCache(rdd, block) : beneath(rdd, split));
        }
        return (SplitOrigin) found.get(block);
    }

    private SplitOrigin inCache(RDD rdd, RDDBlockId block) {
        CachedBlock cached = CachedBlock.find(master, block);
        SplitOrigin origin = cached == null ? new SplitOrigin("unfilled", -1) : new SplitOrigin("cache", cached.size);
        origin.blocks.add(block.name());
        SplitOrigin source = beneath(rdd, block.splitIndex());
        origin.carried = source.carried;
        if (cached == null) origin.shares.putAll(source.shares);
        for (int i = 0; cached != null && i < cached.copies.size(); i++) {
            origin.add(((BlockManagerId) cached.copies.get(i)).host(), 1.0);
        }
        return origin;
    }

    private SplitOrigin beneath(RDD rdd, int split) {
        if (results.contains(Integer.valueOf(rdd.id()))) {
            SplitOrigin origin = new SplitOrigin("result", -1);
            origin.add("result " + rdd.id() + " " + split, 1.0);
            return origin;
        }
        List parts = new ArrayList();
        for (scala.collection.Iterator each = rdd.dependencies().iterator(); each.hasNext();) {
            Object dependency = each.next();
            if (!(dependency instanceof NarrowDependency)) continue;
            NarrowDependency narrow = (NarrowDependency) dependency;
            for (scala.collection.Iterator parents = narrow.getParents(split).iterator(); parents.hasNext();) {
                parts.add(find(narrow.rdd(), ((Integer) parents.next()).intValue()));
            }
        }
        if (parts.isEmpty()) return source(rdd, rdd.partitions()[split]);
        if (parts.size() == 1) return (SplitOrigin) parts.get(0);
        return combined(parts);
    }

    /** Its kind is that of the largest part, unless one is a cache that is yet to be filled. */
    private static SplitOrigin combined(List all) {
        SplitOrigin whole = new SplitOrigin("anywhere", 0), largest = null;
        List parts = new ArrayList();
        for (int i = 0; i < all.size(); i++) {
            SplitOrigin part = (SplitOrigin) all.get(i);
            if (part.kind.equals("anywhere")) continue;
            parts.add(part);
            if (largest == null || rank(part) > rank(largest)) largest = part;
            whole.size = whole.size < 0 || part.size < 0 ? -1 : whole.size + part.size;
            whole.carried += part.carried;
            whole.blocks.addAll(part.blocks);
        }
        if (largest == null) return (SplitOrigin) all.get(0);
        whole.kind = largest.kind;
        for (int i = 0; i < parts.size(); i++) {
            SplitOrigin part = (SplitOrigin) parts.get(i);
            double weight = whole.size > 0 ? (double) part.size / whole.size : 1.0 / parts.size();
            for (Iterator hosts = part.shares.keySet().iterator(); hosts.hasNext();) {
                String host = (String) hosts.next();
                whole.add(host, weight * part.share(host));
            }
        }
        return whole;
    }

    private static long rank(SplitOrigin origin) {
        if (origin.kind.equals("unfilled")) return Long.MAX_VALUE;
        return origin.size < 0 ? Long.MAX_VALUE - 1 : origin.size;
    }

    private SplitOrigin source(RDD rdd, Partition partition) {
        SplitOrigin origin = new SplitOrigin("anywhere", -1);
        try {
            if (partition instanceof HadoopPartition) {
                addSplit(origin, ((HadoopPartition) partition).inputSplit().value());
            } else if (partition instanceof NewHadoopPartition) {
                addSplit(origin, ((NewHadoopPartition) partition).serializableHadoopSplit().value());
            } else if (!files(partition).isEmpty()) {
                addFiles(origin, files(partition), rdd.context());
                return origin;
            } else if (partition instanceof ParallelCollectionPartition) {
                addValues(origin, ((ParallelCollectionPartition) partition).values().iterator());
            }
        } catch (Exception error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("A split does not give its size or its hosts", (Throwable) error);
        }
        for (scala.collection.Iterator each = rdd.preferredLocations(partition).iterator(); each.hasNext();) {
            org.apache.spark.scheduler.TaskLocation location =
                org.apache.spark.scheduler.TaskLocation$.MODULE$.apply((String) each.next());
            origin.add(location.host(), 1.0);
        }
        if (!origin.shares.isEmpty() && !origin.kind.equals("files") && !origin.kind.equals("driver")) {
            origin.kind = "preferred";
        }
        return origin;
    }

    /** Those of one of Spark's own scans, of either generation. */
    private static List files(Object partition) {
        List files = new ArrayList();
        if (partition instanceof FilePartition) files.addAll(Arrays.asList((Object[]) ((FilePartition) partition).files()));
        if (partition instanceof DataSourceRDDPartition) {
            DataSourceRDDPartition whole = (DataSourceRDDPartition) partition;
            scala.collection.Iterator parts = whole./*grouped: inputPartitions *//*ungrouped: inputPartition */().iterator();
            while (parts.hasNext()) files.addAll(files(parts.next()));
        }
        return files;
    }

    private void addFiles(SplitOrigin origin, List files, SparkContext context) throws Exception {
        for (Iterator each = files.iterator(); each.hasNext();) {
            PartitionedFile file = (PartitionedFile) each.next();
            addFile(origin, file.urlEncodedPath(), file.length());
        }
        for (Iterator each = files.iterator(); each.hasNext();) {
            PartitionedFile file = (PartitionedFile) each.next();
            String[] hosts = file.locations();
            for (int n = 0; n < hosts.length; n++) origin.add(hosts[n], (double) file.length() / Math.max(1L, origin.size));
            if (hosts.length == 0) askForHosts(origin, file, context);
        }
    }

    /** Delta lists its files with no hosts, even on HDFS. An object store names none but localhost, and is asked once. */
    private void askForHosts(SplitOrigin origin, PartitionedFile file, SparkContext context) throws Exception {
        org.apache.hadoop.fs.Path path = file.toPath();
        String system = path.toUri().getScheme() + "://" + path.toUri().getAuthority();
        if (system.startsWith("file:") || file.length() == 0 || !withoutHosts.add(system)) return;
        org.apache.hadoop.fs.BlockLocation[] blocks =
            path.getFileSystem(context.hadoopConfiguration()).getFileBlockLocations(path, file.start(), file.length());
        for (int i = 0; i < blocks.length; i++) {
            long end = Math.min(file.start() + file.length(), blocks[i].getOffset() + blocks[i].getLength());
            double share = (double) (end - Math.max(file.start(), blocks[i].getOffset())) / origin.size;
            String[] hosts = blocks[i].getHosts();
            for (int n = 0; n < hosts.length; n++) {
                origin.add(hosts[n], share);
                if (!hosts[n].equals("localhost")) withoutHosts.remove(system);
            }
        }
    }

    /** PySpark's lists are pickled batches. A streaming job lists Hadoop's splits. */
    private static void addValues(SplitOrigin origin, scala.collection.Iterator values) throws Exception {
        while (values.hasNext()) {
            Object value = values.next();
            if (value instanceof byte[]) {
                origin.kind = "driver";
                origin.carried += ((byte[]) value).length;
                origin.size = origin.carried;
            } else if (value instanceof SerializableWritable) {
                addSplit(origin, ((SerializableWritable) value).value());
            } else {
                return;
            }
        }
    }

    private static void addSplit(SplitOrigin origin, Object split) throws Exception {
        if (split instanceof FileSplit) {
            addFile(origin, ((FileSplit) split).getPath().toString(), ((FileSplit) split).getLength());
        } else if (split instanceof org.apache.hadoop.mapreduce.lib.input.FileSplit) {
            org.apache.hadoop.mapreduce.lib.input.FileSplit file = (org.apache.hadoop.mapreduce.lib.input.FileSplit) split;
            addFile(origin, file.getPath().toString(), file.getLength());
        } else if (split instanceof org.apache.hadoop.mapreduce.lib.input.CombineFileSplit) {
            org.apache.hadoop.mapreduce.lib.input.CombineFileSplit files =
                (org.apache.hadoop.mapreduce.lib.input.CombineFileSplit) split;
            for (int i = 0; i < files.getNumPaths(); i++) addFile(origin, files.getPath(i).toString(), files.getLength(i));
        }
    }

    private static void addFile(SplitOrigin origin, String path, long length) {
        if (!path.startsWith("file:")) origin.kind = "files";
        origin.size = Math.max(0L, origin.size) + length;
    }
}

/** The copies of a block that is in Spark's cache. */
class CachedBlock {
    final List copies = new ArrayList();
    long size;

    static BlockManager manager() {
        return (BlockManager) Env.get("blockManager", BlockManager.class);
    }

    /** Null if no executor has it. */
    static CachedBlock find(BlockManagerMaster master, BlockId block) {
        scala.Option answer = master.getLocationsAndStatus(block, "");
        if (answer.isEmpty()) return null;
        BlockManagerMessages.BlockLocationsAndStatus known = (BlockManagerMessages.BlockLocationsAndStatus) answer.get();
        CachedBlock cached = new CachedBlock();
        cached.size = Math.max(known.status().memSize(), known.status().diskSize());
        for (scala.collection.Iterator each = known.locations().iterator(); each.hasNext();) cached.copies.add(each.next());
        return cached;
    }
}

/** Its parent's records, and for each task a reading of what was fetched to make them. */
class MeteredRDD extends RDD {
    private final RDD source;
    private final int firstSplit;
    private final String[] blocks;
    private final CollectionAccumulator readings;

    MeteredRDD(RDD source, int firstSplit, String[] blocks, CollectionAccumulator readings) {
        super(source, source.elementClassTag());
        this.source = source;
        this.firstSplit = firstSplit;
        this.blocks = blocks;
        this.readings = readings;
    }

    public Partition[] getPartitions() { return source.partitions(); }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        Meter meter = new Meter(firstSplit + partition.index(), readings);
        meter.lookUp(blocks[partition.index()]);
        task.addTaskCompletionListener((TaskCompletionListener) meter);
        meter.watchThread(false);
        meter.records = source.iterator(partition, task);
        meter.watchThread(true);
        return scala.collection.JavaConverters.asScalaIterator((Iterator) meter);
    }
}

/** Counts one task's remote reads. Hadoop counts by thread, and PySpark may read on a thread of its own. */
class Meter implements Iterator, TaskCompletionListener {
    scala.collection.Iterator records;
    private final int split;
    private final CollectionAccumulator readings;
    private final String host = CachedBlock.manager().blockManagerId().host();
    private final Map countedBefore = new IdentityHashMap();
    private long fromCaches;
    private boolean missing, begun;

    Meter(int split, CollectionAccumulator readings) { this.split = split; this.readings = readings; }

    void lookUp(String names) {
        for (StringTokenizer each = new StringTokenizer(names, ","); each.hasMoreTokens();) {
            CachedBlock cached = CachedBlock.find(CachedBlock.manager().master(), BlockId.apply(each.nextToken()));
            boolean isHere = cached == null;
            missing |= cached == null;
            for (int i = 0; !isHere && i < cached.copies.size(); i++) {
                isHere = ((BlockManagerId) cached.copies.get(i)).host().equals(host);
            }
            if (!isHere) fromCaches += cached.size;
        }
    }

    /** A file system that appears `afterwards` was opened by this task, so all that it has counted is the task's. */
    synchronized void watchThread(boolean afterwards) {
        List systems = FileSystem.getAllStatistics();
        for (int i = 0; i < systems.size(); i++) {
            FileSystem.Statistics system = (FileSystem.Statistics) systems.get(i);
            FileSystem.Statistics.StatisticsData counts = system.getThreadStatistics();
            if (!system.getScheme().equals("file") && !countedBefore.containsKey(counts)) {
                countedBefore.put(counts, Long.valueOf(afterwards ? 0L : remote(counts)));
            }
        }
    }

    public boolean hasNext() {
        if (begun) return records.hasNext();
        begun = true;
        watchThread(false);
        boolean any = records.hasNext();
        watchThread(true);
        return any;
    }

    public Object next() { return records.next(); }

    public void remove() { throw new UnsupportedOperationException(); }

    public synchronized void onTaskCompletion(TaskContext task) {
        long fromFiles = 0;
        for (Iterator each = countedBefore.entrySet().iterator(); each.hasNext();) {
            Map.Entry entry = (Map.Entry) each.next();
            fromFiles += remote((FileSystem.Statistics.StatisticsData) entry.getKey()) - ((Long) entry.getValue()).longValue();
        }
        readings.add(split + "\t" + host + "\t" + fromFiles + "\t" + fromCaches + "\t" + missing);
    }

    private static long remote(FileSystem.Statistics.StatisticsData counts) {
        return counts.getBytesRead() - counts.getBytesReadLocalHost();
    }
}
