// A map task that stores its frames itself, as the parcels of transport/storage/parcels.py, and gives their manifest.
//
// Its map must be safe to run twice: if the agent is gone or the disk is short, the Python task beneath starts afresh.

package codedmr.tasks;

import java.io.*;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.nio.file.*;
import java.security.*;
import java.util.*;
import org.apache.spark.*;
import org.apache.spark.rdd.RDD;

class DirectMapRDD extends RDD {
    private final RDD python, frames;
    private final DirectRoute path;
    /** The split, the server and the turn of each task; and the server of each partition. */
    private final int[] replicas, reducers;
    private final int servers;
    private final boolean announces;

    DirectMapRDD(RDD python, RDD frames, DirectRoute path, int[] replicas, int[] reducers, int servers, boolean announces) {
        super(python, python.elementClassTag());
        this.python = python;
        this.frames = frames;
        this.path = path;
        this.replicas = replicas;
        this.reducers = reducers;
        this.servers = servers;
        this.announces = announces;
    }

    public Partition[] getPartitions() { return python.partitions(); }

    /** The key that Python's task would give, and then the manifest. */
    public scala.collection.Iterator compute(Partition partition, TaskContext task) {
        int split = replicas[3 * partition.index()], turn = replicas[3 * partition.index() + 2];
        File[] store = path.store(replicas[3 * partition.index() + 1]);
        String started = DirectRoute.now();
        ParcelWriter writer = new ParcelWriter(store, path.shuffle, split, reducers, servers);
        boolean isMapping = false;
        try {
            Desk.ask(store[0], "[\"GetCounters\"," + path.shuffle + "]", path.timeoutSeconds);
            writer.open();
            isMapping = true;
            for (scala.collection.Iterator each = frames.iterator(partition, task); each.hasNext(); isMapping = true) {
                byte[] frame = (byte[]) each.next();
                isMapping = false;
                writer.add(frame);
            }
            isMapping = false;
            String agent = DirectRoute.read(new File(store[0], "alive")), parcels = writer.finish(turn == 0), ended = DirectRoute.now();
            String manifest = "[" + split + "," + turn + "," + task.taskAttemptId() + "," + agent + "," + parcels + "," + started + "," + ended + "]";
            if (announces) Desk.ask(store[0], "[\"AnnounceReplica\"," + path.shuffle + "," + manifest + "]", path.timeoutSeconds);
            String executor = (String) Env.get("executorId", String.class);
            path.tellDriver("[\"DirectMap\"," + path.shuffle + ",\"" + executor + "\"," + manifest + "]");
            List records = Arrays.asList(new Object[] {new byte[8], manifest.getBytes(StandardCharsets.UTF_8)});
            return scala.collection.JavaConverters.asScalaIterator(records.iterator());
        } catch (IOException error) {
            if (isMapping) org.apache.spark.unsafe.Platform.throwException(error);
            path.giveUp(error);
            return python.iterator(partition, task);
        } finally {
            writer.close();
        }
    }
}

/** Collects one replica's blocks. Beyond a few megabytes they wait in a scratch file. */
class ParcelWriter {
    static final int HEADER_BYTES = 12, DIGEST_BYTES = 16, ENTRY_BYTES = 8 + DIGEST_BYTES, FRAME_HEAD_BYTES = 16;
    private static final int BUFFERED_BYTES = 8 << 20;
    /** Twice the reserve of transport/storage/room.py, so that Python's rules decide wherever room is in doubt. */
    private static final long AMPLE_BYTES = 512L << 20;
    private final File[] folders;
    private final int split, servers;
    private final int[] reducers;
    /** For each partition: its frames, or where they lie in the scratch file; their digest; and their size. */
    private final List[] parts;
    private final MessageDigest[] digests;
    private final long[] sizes;
    private long total;
    private RandomAccessFile spill;

    ParcelWriter(File[] store, int shuffle, int split, int[] reducers, int servers) {
        folders = new File[store.length];
        for (int n = 0; n < store.length; n++) folders[n] = new File(store[n], String.valueOf(shuffle));
        this.split = split;
        this.reducers = reducers;
        this.servers = servers;
        parts = new List[reducers.length];
        digests = new MessageDigest[reducers.length];
        sizes = new long[reducers.length];
    }

    static MessageDigest sha256() {
        try {
            return MessageDigest.getInstance("SHA-256");
        } catch (NoSuchAlgorithmException error) {
            throw new IllegalStateException(error);
        }
    }

    static String nameOf(byte[] index) { return String.format("%064x", new Object[] {new java.math.BigInteger(1, sha256().digest(index))}).substring(0, 2 * DIGEST_BYTES); }

    /** The store's own folder is private, so these need not be. */
    void open() throws IOException {
        for (int n = 0; n < folders.length; n++) folders[n].mkdir();
        checkRoom();
    }

    /** Take a frame that is led by its partition's number. ReplicasRDD's record of a failure names no partition. */
    void add(byte[] numbered) throws IOException {
        int partition = ByteBuffer.wrap(numbered).getInt(), size = numbered.length - 4;
        if (partition < 0 || partition >= reducers.length || ReplicasRDD.isFailure(numbered)) throw new IOException("The replica failed.");
        byte[] frame = ByteBuffer.allocate(FRAME_HEAD_BYTES + size).putLong((long) size).putLong((long) size).put(numbered, 4, size).array();
        if (parts[partition] == null) {
            parts[partition] = new ArrayList();
            digests[partition] = sha256();
        }
        digests[partition].update(frame);
        sizes[partition] += frame.length;
        total += frame.length;
        parts[partition].add(total <= BUFFERED_BYTES ? (Object) frame : (Object) spilled(frame));
    }

    /** Store the parcels that have records. Returns the sizes and the names of all, as two lists of JSON. */
    String finish(boolean isFirst) throws IOException {
        checkRoom();
        List lengths = new ArrayList(), names = new ArrayList();
        for (int server = 0; server < servers; server++) {
            int count = 0;
            long size = 0;
            for (int q = 0; q < reducers.length; q++) if (reducers[q] == server) count++;
            ByteBuffer index = ByteBuffer.allocate(HEADER_BYTES + count * ENTRY_BYTES).putInt(split).putInt(server).putInt(count);
            for (int q = 0; q < reducers.length; q++) {
                if (reducers[q] != server) continue;
                index.putLong(sizes[q]).put(digests[q] == null ? new byte[DIGEST_BYTES] : digests[q].digest(), 0, DIGEST_BYTES);
                size += sizes[q];
            }
            String name = nameOf(index.array());
            if (size > 0) write(server, name, index.array(), isFirst);
            lengths.add(Long.valueOf(size == 0 ? 0L : size + index.capacity()));
            names.add("\"" + name + "\"");
        }
        return lengths + "," + names;
    }

    void close() {
        org.apache.hadoop.io.IOUtils.closeStream((Closeable) spill);
    }

    private void write(int server, String name, byte[] index, boolean isFirst) throws IOException {
        if (isFirst) {
            OutputStream firsts = new FileOutputStream(path("firsts.txt"), true);
            try {
                firsts.write(("\n" + name).getBytes(StandardCharsets.US_ASCII));
            } finally {
                firsts.close();
            }
        }
        File draft = path(name + "." + UUID.randomUUID());
        OutputStream out = new BufferedOutputStream(new FileOutputStream(draft), 1 << 17);
        try {
            out.write(index);
            for (int q = 0; q < reducers.length; q++) {
                for (int n = 0; reducers[q] == server && parts[q] != null && n < parts[q].size(); n++) out.write(bytesOf(parts[q].get(n)));
            }
            out.close();
            Files.move(draft.toPath(), path(name).toPath(), new CopyOption[] {StandardCopyOption.ATOMIC_MOVE});
        } finally {
            org.apache.hadoop.io.IOUtils.closeStream((Closeable) out);
            draft.delete();
        }
    }

    private long[] spilled(byte[] frame) throws IOException {
        if (spill == null) {
            File scratch = path(UUID.randomUUID() + ".spill");
            spill = new RandomAccessFile(scratch, "rw");
            scratch.delete();
        }
        if (total % BUFFERED_BYTES < frame.length) checkRoom();
        long[] place = {spill.getFilePointer(), (long) frame.length};
        spill.write(frame);
        return place;
    }

    private byte[] bytesOf(Object part) throws IOException {
        if (part instanceof byte[]) return (byte[]) part;
        byte[] frame = new byte[(int) ((long[]) part)[1]];
        spill.seek(((long[]) part)[0]);
        spill.readFully(frame);
        return frame;
    }

    private void checkRoom() throws IOException {
        for (int n = 0; n < folders.length; n++) {
            if (folders[n].getUsableSpace() < AMPLE_BYTES + total) throw new IOException(folders[n] + " is short of room.");
        }
    }

    /** As in transport/storage/store.py, a file's disk follows from its name up to the first dot. */
    private File path(String name) {
        java.util.zip.CRC32 sum = new java.util.zip.CRC32();
        sum.update(name.split("\\.")[0].getBytes(StandardCharsets.US_ASCII));
        return new File(folders[(int) (sum.getValue() % folders.length)], name);
    }
}
