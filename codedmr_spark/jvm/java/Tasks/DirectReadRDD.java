// A reading task that takes its frames from the store itself. transport/agent/slices.py says where they lie.
//
// No frame of a split is given before all of that split's blocks are open and checked. So whenever something goes
// wrong, the Python task beneath can go on from the start of a split.

package codedmr.tasks;

import java.io.*;
import java.nio.ByteBuffer;
import java.security.MessageDigest;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;
import org.apache.spark.util.TaskCompletionListener;

class DirectReadRDD extends RDD {
    final RDD python;
    final ReducersRDD readers;
    final DirectRoute path;
    /** For each task: its server, its first partition and their end, and its first split and their end. */
    final int[] slices;
    final boolean brings, moved;

    DirectReadRDD(RDD python, ReducersRDD readers, DirectRoute path, int[] slices, boolean brings, boolean moved) {
        super(python, python.elementClassTag());
        this.python = python;
        this.readers = readers;
        this.path = path;
        this.slices = slices;
        this.brings = brings;
        this.moved = moved;
    }

    public Partition[] getPartitions() { return python.partitions(); }

    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        return scala.collection.JavaConverters.asScalaIterator((Iterator) new SliceReader(this, partition, task));
    }
}

/** A range of a file that holds frames. */
class FrameFile {
    final RandomAccessFile file;
    long remaining;
    private DataInputStream in;

    FrameFile(String path) throws IOException {
        file = new RandomAccessFile(path, "r");
        remaining = file.length();
    }

    /** Keep only the blocks at these places of the parcel of this name, and check them. */
    void narrow(String name, int first, int end) throws IOException {
        file.seek(8L);
        long indexBytes = ParcelWriter.HEADER_BYTES + (long) ParcelWriter.ENTRY_BYTES * file.readInt();
        if (indexBytes < 0 || indexBytes > Math.min(remaining, 1L << 28)) throw new IOException("A parcel's index is damaged.");
        ByteBuffer index = ByteBuffer.allocate((int) indexBytes);
        file.seek(0L);
        file.readFully(index.array());
        if (!ParcelWriter.nameOf(index.array()).equals(name)) throw new IOException("A parcel's index is damaged.");
        long start = indexBytes;
        for (int place = 0; place < first; place++) start += index.getLong(entry(place));
        file.seek(start);
        remaining = 0;
        byte[] chunk = new byte[1 << 16];
        for (int place = first; place < end; place++) {
            long size = index.getLong(entry(place));
            if (size > 0) check(size, Arrays.copyOfRange(index.array(), entry(place) + 8, entry(place + 1)), chunk);
            remaining += size;
        }
        file.seek(start);
    }

    byte[] next() throws IOException {
        if (in == null) in = new DataInputStream(new BufferedInputStream(java.nio.channels.Channels.newInputStream(file.getChannel()), 1 << 15));
        byte[] frame = new byte[(int) in.readLong()];
        if (in.readLong() != frame.length) throw new IOException("A frame is compressed or sealed. Use one version of codedmr-spark.");
        in.readFully(frame);
        remaining -= ParcelWriter.FRAME_HEAD_BYTES + frame.length;
        return frame;
    }

    private static int entry(int place) { return ParcelWriter.HEADER_BYTES + ParcelWriter.ENTRY_BYTES * place; }

    private void check(long size, byte[] digest, byte[] chunk) throws IOException {
        MessageDigest running = ParcelWriter.sha256();
        for (long left = size; left > 0; left -= chunk.length) {
            int count = (int) Math.min(left, (long) chunk.length);
            file.readFully(chunk, 0, count);
            running.update(chunk, 0, count);
        }
        if (!Arrays.equals(digest, Arrays.copyOf(running.digest(), digest.length))) throw new IOException("A block is damaged.");
    }
}

class SliceReader implements Iterator, TaskCompletionListener {
    /** As long as a Python task waits for the coordinator. */
    private static final int PLANNING_TIMEOUTS = 12;
    private final DirectReadRDD owner;
    private final Partition partition;
    private final TaskContext task;
    private final File store;
    private final String started = DirectRoute.now();
    /** The blocks of the current split. */
    private final ArrayDeque open = new ArrayDeque();
    private Desk desk;
    private String summary;
    private int split;
    private boolean hasEnded;
    private scala.collection.Iterator rest;

    SliceReader(DirectReadRDD owner, Partition partition, TaskContext task) {
        this.owner = owner;
        this.partition = partition;
        this.task = task;
        int[] slice = Arrays.copyOfRange(owner.slices, 5 * partition.index(), 5 * partition.index() + 5);
        store = owner.path.store(slice[0])[0];
        split = slice[3];
        task.addTaskCompletionListener((TaskCompletionListener) this);
        String tasks = owner.readers.acceptedRanges().replaceAll(" (\\d+) (\\d+)", ",[$1,$2]").replaceFirst(",", "");
        try {
            if (tasks.isEmpty()) throw new IOException("Spark does not say which tasks' outputs it has.");
            String request = "[\"ReadSlice\"," + owner.path.shuffle + "," + task.stageId() + ",[" + tasks + "]," + slice[0]
                + ",[" + slice[1] + "," + slice[2] + "],[" + slice[3] + "," + slice[4] + "]," + owner.brings + "]";
            desk = new Desk(store, request, PLANNING_TIMEOUTS * owner.path.timeoutSeconds);
            while (summary == null) hear();
        } catch (IOException error) {
            handOver(error);
        }
    }

    public boolean hasNext() {
        if (rest == null && task.isCompleted()) return false;
        try {
            while (rest == null && !hasEnded && (open.isEmpty() || ((FrameFile) open.peek()).remaining == 0)) {
                if (!open.isEmpty()) {
                    closeFirst();
                } else {
                    while (!hear()) task.killTaskIfInterrupted();
                }
            }
        } catch (IOException error) {
            handOver(error);
        }
        return rest == null ? !hasEnded : rest.hasNext();
    }

    public Object next() {
        if (!hasNext()) throw new NoSuchElementException();
        try {
            return rest == null ? ((FrameFile) open.peek()).next() : rest.next();
        } catch (IOException error) {
            throw new UncheckedIOException(error);
        }
    }

    public void remove() { throw new UnsupportedOperationException(); }

    public void onTaskCompletion(TaskContext ended) {
        hangUp();
        if (rest != null || summary == null || task.isInterrupted() || task.isFailed()) return;
        String counters = "null";
        try {
            counters = Desk.ask(store, "[\"GetCounters\"," + owner.path.shuffle + "]", 3);
        } catch (IOException error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("The agent gave no counts: " + error);
        }
        owner.path.tellDriver("[\"DirectRead\"," + owner.path.shuffle + "," + task.stageId() + "," + started + "," + DirectRoute.now()
            + "," + owner.moved + "," + summary + "," + counters + "]");
    }

    /** Take one line of the agent's. Returns whether it ends a split, or all. */
    private boolean hear() throws IOException {
        String word = desk.hear();
        if (word.equals("manifests")) desk.tell(owner.readers.manifests(task));
        if (word.equals("summary")) summary = desk.text;
        if (word.equals("split")) split++;
        if (word.equals("fetched")) {
            open.add(new FrameFile(desk.text));
            new File(desk.text).delete();
        }
        if (word.equals("parcel")) {
            String[] given = desk.text.split(" ", 4);
            open.add(new FrameFile(given[3]));
            ((FrameFile) open.peekLast()).narrow(given[0], Integer.parseInt(given[1]), Integer.parseInt(given[2]));
        }
        hasEnded = word.equals("end");
        return hasEnded || word.equals("split");
    }

    private void handOver(IOException cause) {
        owner.path.giveUp(cause);
        hangUp();
        owner.readers.firstSplit = split;
        rest = owner.python.iterator(partition, task);
        owner.readers.firstSplit = 0;
    }

    private void closeFirst() { org.apache.hadoop.io.IOUtils.closeStream((Closeable) ((FrameFile) open.remove()).file); }

    private void hangUp() {
        while (!open.isEmpty()) closeFirst();
        try {
            if (desk != null) desk.close();
        } catch (IOException error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").debug("The agent's desk did not close.", (Throwable) error);
        }
    }
}
