// One call of a task to its server's agent. transport/agent/desk.py is the other side.

package codedmr.tasks;

import java.io.*;
import java.net.*;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import org.apache.spark.TaskContext;
import org.apache.spark.api.python.PythonAccumulatorV2;
import org.apache.spark.storage.BlockManager;

/** What the tasks of one shuffle need to do without a Python worker. */
class DirectRoute implements Serializable {
    int shuffle;
    /** Under a local master each server has a store of its own. */
    boolean isVirtual;
    int timeoutSeconds;
    PythonAccumulatorV2 accumulators;
    int accumulatorId;

    /** A server's store, on each of the executor's disks. */
    File[] store(int server) {
        File[] disks = ((BlockManager) Env.get("blockManager", BlockManager.class)).diskBlockManager().localDirs();
        File[] folders = new File[disks.length];
        for (int n = 0; n < disks.length; n++) folders[n] = new File(disks[n], isVirtual ? "codedmr-" + server : "codedmr");
        return folders;
    }

    /** Add to one of Python's accumulators, as a worker would: a pickle of its id and of these bytes. */
    void tellDriver(String json) {
        byte[] text = json.getBytes(StandardCharsets.UTF_8);
        ByteBuffer pickle = ByteBuffer.allocate(text.length + 14).order(ByteOrder.LITTLE_ENDIAN);
        pickle.put((byte) 0x80).put((byte) 3).put((byte) 'J').putInt(accumulatorId);
        pickle.put((byte) 'B').putInt(text.length).put(text).put((byte) 0x86).put((byte) '.');
        accumulators.add((Object) pickle.array());
    }

    void giveUp(IOException cause) {
        org.slf4j.LoggerFactory.getLogger("codedmr").info("shuffle " + shuffle + ": a Python worker takes over: " + cause);
    }

    static String now() { return java.math.BigDecimal.valueOf(System.currentTimeMillis(), 3).toPlainString(); }

    static String read(File file) throws IOException { return new String(Files.readAllBytes(file.toPath()), StandardCharsets.UTF_8); }
}

class Desk {
    private final Socket socket = new Socket();
    private final int patienceSeconds;
    private InputStream in;
    /** The text of the latest line. */
    String text;

    Desk(File store, String request, int patienceSeconds) throws IOException {
        this.patienceSeconds = patienceSeconds;
        String[] door = DirectRoute.read(new File(store, "desk")).split(" ");
        try {
            socket.connect(new InetSocketAddress("127.0.0.1", Integer.parseInt(door[0])), 1000 * patienceSeconds);
            socket.setTcpNoDelay(true);
            socket.setSoTimeout(1000);
            in = new BufferedInputStream(socket.getInputStream());
            tell(door[1] + request);
        } catch (IOException error) {
            socket.close();
            throw error;
        }
    }

    /** The JSON that answers a request. */
    static String ask(File store, String request, int patienceSeconds) throws IOException {
        Desk desk = new Desk(store, request, patienceSeconds);
        try {
            desk.hear();
            return desk.text;
        } finally {
            desk.close();
        }
    }

    void tell(String line) throws IOException { socket.getOutputStream().write((line + "\n").getBytes(StandardCharsets.UTF_8)); }

    /** The word of the next line. */
    String hear() throws IOException {
        ByteArrayOutputStream line = new ByteArrayOutputStream();
        for (int next = read(); next != '\n'; next = read()) line.write(next);
        String[] parts = line.toString("UTF-8").split("\t", 2);
        text = parts[1];
        if (parts[0].equals("refused")) throw new IOException(text);
        return parts[0];
    }

    void close() throws IOException { socket.close(); }

    private int read() throws IOException {
        for (int waited = 0; waited < patienceSeconds; waited++) {
            try {
                int next = in.read();
                if (next < 0) throw new EOFException("The agent hung up.");
                return next;
            } catch (SocketTimeoutException silence) {
                TaskContext.get().killTaskIfInterrupted();
            }
        }
        throw new IOException("The agent was silent for " + patienceSeconds + " s.");
    }
}
