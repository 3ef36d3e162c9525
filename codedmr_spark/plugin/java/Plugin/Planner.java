// The Python process that decides for a driver with no Python of ours. plugin/planner.py is its other side.
//
//   state      it is entered                                      queries
//   unstarted  if Py4J made the context, so Python may yet come   start the process
//   starting   when the process is started                        wait
//   serving    when it has given its rule                         use that
//   over       when it ends, falls silent or is not needed        are left to Spark
//
// It prints an empty line each second, and ends when its standard input is closed.

package codedmr;

import java.io.*;
import java.net.InetAddress;
import java.util.*;
import java.util.concurrent.*;
import org.apache.spark.*;
import org.apache.spark.scheduler.*;
import org.apache.spark.sql.execution.*;

public class Planner implements Runnable {
    private static final int SILENT_SECONDS = 15, STARTING_SECONDS = 60, ENDING_SECONDS = 10;
    /** Our jar has the package too, for a Python that has only its dependencies. */
    private static final String PROGRAM = "import importlib.util, sys; sys.path[:] = filter(None, sys.path); "
        + "importlib.util.find_spec('codedmr_spark') or sys.path.append(sys.argv[1]); "
        + "from codedmr_spark.plugin import planner; planner.main()";
    private static final String REMEDY = " Set spark.codedmr.python to a Python that has codedmr-spark.";
    private static Planner current;
    private final SparkContext context;
    private final CountDownLatch settled = new CountDownLatch(1), stopped = new CountDownLatch(1);
    private volatile ColumnarRule rule;
    private volatile Process process;
    private volatile String lastWords = "it gave no reason";
    private volatile boolean hasSpoken, wasLost;
    private boolean isStarted, isOver;

    private Planner(SparkContext context) { this.context = context; }

    public static synchronized Planner of(SparkContext context) {
        if (current != null && current.context == context) return current;
        final Planner planner = current = new Planner(context);
        context.addSparkListener(new SparkListener() {
            public void onApplicationEnd(SparkListenerApplicationEnd end) { planner.end(); }
        });
        if (!Arrays.toString((Object[]) new Throwable().getStackTrace()).contains("py4j.")) planner.start();
        return planner;
    }

    // What Python calls

    public SparkConf conf() { return context.getConf(); }

    /** The context, once its constructor has ended. */
    public SparkContext context() throws InterruptedException {
        while (!SparkContext$.MODULE$.getActive().contains(context) && !context.isStopped()) Thread.sleep(20L);
        return context;
    }

    public synchronized void serve(ColumnarRule given) {
        if (!isOver) rule = given;
        settled.countDown();
    }

    /** Leave queries to Spark, or to the driver's own Python. Unless `why` is null, the user is told. */
    public synchronized void giveUp(String why) {
        if (!isOver && why != null) System.err.println("codedmr: Coding is off, and queries use Spark's shuffle. " + why);
        wasLost |= !isOver && why != null && rule != null;
        isOver = true;
        rule = null;
        settled.countDown();
        stopped.countDown();
    }

    // What Spark calls

    /** The rule, or null. */
    ColumnarRule rule() {
        start();
        try {
            if (!settled.await((long) STARTING_SECONDS, TimeUnit.SECONDS)) {
                giveUp(python() + " was not ready in " + STARTING_SECONDS + " s.");
            }
        } catch (InterruptedException interrupted) {
            Thread.currentThread().interrupt();
        }
        return rule;
    }

    /** A process that has served may sum up first. */
    void end() {
        boolean hasServed;
        synchronized (this) {
            hasServed = rule != null;
            isOver = true;
        }
        try {
            if (hasServed) {
                process.getOutputStream().close();
                process.waitFor((long) ENDING_SECONDS, TimeUnit.SECONDS);
            }
        } catch (Exception error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").info("The planner did not sum up.", (Throwable) error);
        }
        giveUp(null);
        kill();
    }

    // The thread that keeps the process

    private synchronized void start() {
        if (isStarted || isOver) return;
        isStarted = true;
        Thread keeper = new Thread(this, "codedmr-planner");
        keeper.setDaemon(true);
        keeper.setContextClassLoader(Planner.class.getClassLoader());
        keeper.start();
    }

    public void run() {
        py4j.ClientServer gateway = null;
        try {
            String secret = org.apache.spark.util.Utils.createSecret(context.conf());
            gateway = new py4j.ClientServer.ClientServerBuilder()
                .entryPoint(this).authToken(secret).javaPort(0).javaAddress(InetAddress.getByName("127.0.0.1")).build();
            launch(gateway.getJavaServer().getListeningPort(), secret);
            Thread reader = new Thread(new Runnable() { public void run() { read(); } }, "codedmr-planner-output");
            reader.setDaemon(true);
            reader.start();
            // Rounds are counted, and not the clock's seconds, so that a pause of this JVM is no silence.
            for (int silent = 0; !stopped.await(1L, TimeUnit.SECONDS); hasSpoken = false) {
                silent = hasSpoken ? 0 : silent + 1;
                if (silent == SILENT_SECONDS) giveUp(python() + " was silent for " + silent + " s, and was ended.");
            }
        } catch (Throwable error) {
            giveUp("Our Python did not start: " + error.getMessage() + "." + REMEDY);
        } finally {
            kill();
            // Spark must run those maps again, so the sooner they end, the less is done twice.
            if (wasLost && !context.isStopped()) context.cancelJobsWithTag("codedmr-first-map");
            if (gateway != null) gateway.shutdown();
        }
    }

    private void launch(int port, String secret) throws Exception {
        String jar = new File(Planner.class.getProtectionDomain().getCodeSource().getLocation().toURI()).getPath();
        ProcessBuilder python = new ProcessBuilder(new String[] {python(), "-c", PROGRAM, jar}).redirectErrorStream(true);
        Map variables = python.environment();
        variables.put("PYSPARK_GATEWAY_PORT", String.valueOf(port));
        variables.put("PYSPARK_GATEWAY_SECRET", secret);
        process = python.start();
    }

    void read() {
        try {
            BufferedReader lines = new BufferedReader(new InputStreamReader(process.getInputStream(), "UTF-8"));
            for (String line = lines.readLine(); line != null; line = lines.readLine()) {
                hasSpoken = true;
                if (line.isEmpty()) continue;
                org.slf4j.LoggerFactory.getLogger("codedmr").info(lastWords = line);
            }
            giveUp(python() + " ended with status " + process.waitFor() + " (" + lastWords + ")." + (rule == null ? REMEDY : ""));
        } catch (Exception error) {
            giveUp(python() + " cannot be heard: " + error + ".");
        }
    }

    /** The program may be a script, whose children must go too. Java 8 cannot list them. */
    private void kill() {
        if (process == null) return;
        try {
            Object[] children = ((java.util.stream.Stream) Process.class.getMethod("descendants", new Class[0])
                .invoke(process, new Object[0])).toArray();
            java.lang.reflect.Method destroy = Class.forName("java.lang.ProcessHandle").getMethod("destroyForcibly", new Class[0]);
            for (int n = 0; n < children.length; n++) destroy.invoke(children[n], new Object[0]);
        } catch (ReflectiveOperationException error) {
            org.slf4j.LoggerFactory.getLogger("codedmr").debug("The planner's children are unknown.", (Throwable) error);
        }
        process.destroyForcibly();
    }

    private String python() {
        SparkConf conf = context.conf();
        String workers = conf.get("spark.pyspark.python", (String) System.getenv().getOrDefault("PYSPARK_PYTHON", "python3"));
        return conf.get("spark.codedmr.python", workers).trim();
    }
}
