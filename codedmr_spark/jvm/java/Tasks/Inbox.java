// Takes the parcel of a broadcast from this executor's agent, and puts its pieces where Spark looks for them.
//
// The agent connects over loopback, and sends the token, the parcel's name and its path. It gets a 1 if all went well.

package codedmr.tasks;

import java.io.*;
import java.net.*;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.security.MessageDigest;
import java.util.*;
import org.apache.spark.network.buffer.NioManagedBuffer;
import org.apache.spark.storage.*;

class Inbox extends Thread {
    private static final int HEADER_BYTES = 12, DIGEST_BYTES = 16, TOKEN_MILLISECONDS = 2000;
    private static Inbox only;
    private final String token = UUID.randomUUID().toString();
    private final ServerSocket listener;
    private final byte[] key;

    private Inbox(byte[] key) throws IOException {
        super((ThreadGroup) null, (Runnable) null, "codedmr-inbox");
        this.key = key;
        listener = new ServerSocket(0, 50, InetAddress.getByName("127.0.0.1"));
        setDaemon(true);
    }

    /** The port and the token of this executor's inbox, which is opened on first use. `key` may be null. */
    static synchronized String open(byte[] key) throws IOException {
        if (only == null || !Arrays.equals(key, only.key)) (only = new Inbox(key)).start();
        return only.listener.getLocalPort() + " " + only.token;
    }

    public void run() {
        while (true) {
            try {
                Socket agent = listener.accept();
                try {
                    serve(agent);
                } finally {
                    agent.close();
                }
            } catch (Throwable error) {
                org.slf4j.LoggerFactory.getLogger("codedmr").warn("A broadcast is left to Spark.", error);
            }
        }
    }

    private void serve(Socket agent) throws Exception {
        agent.setSoTimeout(TOKEN_MILLISECONDS);
        DataInputStream in = new DataInputStream(agent.getInputStream());
        byte[] given = new byte[token.length()], name = new byte[DIGEST_BYTES];
        in.readFully(given);
        if (!MessageDigest.isEqual(given, token.getBytes(StandardCharsets.US_ASCII))) return;
        in.readFully(name);
        RandomAccessFile parcel = new RandomAccessFile(in.readUTF(), "r");
        try {
            take(parcel, name);
        } finally {
            parcel.close();
        }
        agent.getOutputStream().write(1);
    }

    /** Spark checks only pieces that it has fetched, so each is checked here as it is read. */
    private void take(RandomAccessFile parcel, byte[] name) throws Exception {
        parcel.seek(8L);
        long indexBytes = HEADER_BYTES + (8L + DIGEST_BYTES) * parcel.readInt();
        parcel.seek(0L);
        ByteBuffer index = ByteBuffer.wrap(checked(parcel, Math.min(indexBytes, parcel.length()), name));
        long id = index.getLong();
        for (int n = 0, count = index.getInt(); n < count; n++) {
            long size = index.getLong();
            byte[] digest = new byte[DIGEST_BYTES];
            index.get(digest);
            BlockId block = new BroadcastBlockId(id, "piece" + n);
            put(block, PieceCipher.open(key, block.name(), checked(parcel, size, digest)));
        }
    }

    /** Later Sparks also take a checksum, which a broadcast's piece has no need of. */
    private static void put(BlockId block, byte[] piece) throws Exception {
        Object[] arguments = {
            block, new NioManagedBuffer(ByteBuffer.wrap(piece)), StorageLevel.MEMORY_AND_DISK_SER(),
            scala.reflect.ClassTag$.MODULE$.Any(), scala.Option.empty(), Boolean.FALSE};
        java.lang.reflect.Method[] methods = BlockManager.class.getMethods();
        int n = 0;
        while (!methods[n].getName().equals("putBlockData")) n++;
        Object isStored = methods[n].invoke(Env.get("blockManager", BlockManager.class), Arrays.copyOf(arguments, methods[n].getParameterCount()));
        if (!Boolean.TRUE.equals(isStored)) throw new IOException("There is no room for " + block);
    }

    private static byte[] checked(RandomAccessFile parcel, long size, byte[] digest) throws Exception {
        byte[] bytes = new byte[(int) size];
        parcel.readFully(bytes);
        if (!Arrays.equals(digest, Arrays.copyOf(MessageDigest.getInstance("SHA-256").digest(bytes), DIGEST_BYTES))) {
            throw new IOException("The parcel does not match its digest.");
        }
        return bytes;
    }
}
