// Tells a task's Python worker what only the executor's JVM has. jvm/worker.py reads it from the task's properties.
//
// Spark caps the address space of a worker for good, and so that of its children. Where it does, our tasks get a higher
// cap, and so workers of their own. They have a shell of this JVM's start the agent. The shell ends when the JVM does.

package codedmr.tasks;

import java.io.*;
import java.util.*;
import org.apache.spark.TaskContext;
import org.apache.spark.api.java.function.FlatMapFunction;

class Introduction implements FlatMapFunction {
    private static final String MEMORY = "resource.pyspark.memory";
    /** The address space of NumPy, Arrow and our threads. Spark shares its cap out among cores. */
    private static final long LIBRARIES_MIB = 512;
    private static Process shell;
    private static String shellId;
    private final byte[] broadcastKey;

    Introduction(byte[] broadcastKey) { this.broadcastKey = broadcastKey; }

    public Iterator call(Object records) throws IOException {
        give(TaskContext.get());
        TaskContext.get().getLocalProperties().setProperty("codedmr.inbox", Inbox.open(broadcastKey));
        return (Iterator) records;
    }

    static void give(TaskContext task) {
        Properties properties = task.getLocalProperties();
        if (properties.setProperty("codedmr.executor", (String) Env.get("executorId", String.class)) != null) return;
        if (!properties.containsKey(MEMORY)) return;
        long cores = Long.parseLong(properties.getProperty("resource.executor.cores", "1"));
        properties.setProperty(MEMORY, String.valueOf(Long.parseLong(properties.getProperty(MEMORY)) + LIBRARIES_MIB * cores));
        try {
            properties.setProperty("codedmr.shell", shell());
        } catch (IOException error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").warn("The agent will have its worker's memory limit.", (Throwable) error);
        }
    }

    private static synchronized String shell() throws IOException {
        if (shell == null || !shell.isAlive()) {
            shell = new ProcessBuilder(new String[] {"sh", "-c", "echo $$; exec sh >/dev/null 2>&1"}).start();
            shellId = new BufferedReader(new InputStreamReader(shell.getInputStream(), "US-ASCII")).readLine();
        }
        return shellId;
    }
}
