// The pieces that Spark has cut one broadcast into. They hold the broadcast, so that Spark's cleaner waits for Python.

package codedmr.broadcast;

import java.io.*;
import java.nio.ByteBuffer;
import java.security.MessageDigest;
import org.apache.spark.api.java.JavaRDD;
import org.apache.spark.broadcast.*;
import org.apache.spark.network.buffer.ManagedBuffer;
import org.apache.spark.storage.*;

public class Pieces {
    private static final int HEADER_BYTES = 12, DIGEST_BYTES = 16;
    private final BlockManager blocks = (BlockManager) Env.get("blockManager", BlockManager.class);
    private Broadcast broadcast;
    private int count;
    private long size;
    String settings;
    volatile boolean isWanted = true;
    /** Once they are on their way, a task that ends when they have reached its executor, or its turn is over. */
    volatile JavaRDD arrival;

    Pieces(Broadcast broadcast) {
        this.broadcast = broadcast;
        while (blocks.getStatus(name(count)).isDefined()) {
            BlockStatus status = (BlockStatus) blocks.getStatus(name(count++)).get();
            size += Math.max(status.memSize(), status.diskSize());
        }
    }

    public long size() { return size; }

    public String settings() { return settings; }

    /** Whether the broadcast's maker is still waiting. */
    public boolean isWanted() { return isWanted; }

    /** Spark's name for the last. */
    public String last() { return name(count - 1).name(); }

    public long turnMilliseconds() { return StandIn.TURN_MILLISECONDS; }

    public void noteLeaving(JavaRDD arrival) { this.arrival = arrival; }

    public void release() { broadcast = null; }

    /** Write them as the blocks of a parcel, whose split and server are the two halves of the broadcast's id. Returns its index. */
    public byte[] write(String path, byte[] key) throws Exception {
        ByteBuffer index = ByteBuffer.allocate(HEADER_BYTES + count * (8 + DIGEST_BYTES)).putLong(broadcast.id()).putInt(count);
        RandomAccessFile file = new RandomAccessFile(path, "rw");
        try {
            file.seek((long) index.capacity());
            for (int n = 0; n < count; n++) {
                byte[] piece = PieceCipher.seal(key, name(n).name(), read(n));
                index.putLong((long) piece.length).put(MessageDigest.getInstance("SHA-256").digest(piece), 0, DIGEST_BYTES);
                file.write(piece);
            }
            file.seek(0L);
            file.write(index.array());
        } finally {
            file.close();
        }
        return index.array();
    }

    private byte[] read(int number) throws IOException {
        ManagedBuffer held = blocks.getLocalBlockData(name(number));
        try {
            byte[] piece = new byte[(int) held.size()];
            held.nioByteBuffer().get(piece);
            return piece;
        } finally {
            held.release();
        }
    }

    private BlockId name(int number) { return new BroadcastBlockId(broadcast.id(), "piece" + number); }
}
