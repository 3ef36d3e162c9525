// The node and the zone of each executor's host, as far as the driver can know them without running a task.
//
// It is Spark's topology mapper too, so that executors fetch broadcasts and cached blocks from their own zone. Spark
// asks once, when an executor registers, and makes the answer part of that executor's id. So no answer may change.

package codedmr;

import com.fasterxml.jackson.databind.ObjectMapper;
import java.lang.reflect.*;
import java.net.InetAddress;
import java.util.*;
import java.util.concurrent.*;
import org.apache.spark.*;
import org.apache.spark.storage.*;

public class Zones {
    private static final String ZONE = "topology.kubernetes.io/zone";
    private static final org.slf4j.Logger LOG = org.slf4j.LoggerFactory.getLogger("codedmr");
    private final Map nodeZones = new ConcurrentHashMap();
    private volatile String nodesProblem;

    /** A line for each running pod of the application, or for the one at `host`: its address, its node and its zone. */
    public String pods(SparkContext context, String host) throws Exception {
        String path = "namespaces/" + context.conf().get("spark.kubernetes.namespace", "default")
            + "/pods?labelSelector=spark-app-selector%3D" + context.schedulerBackend().applicationId()
            + "&fieldSelector=" + (host == null ? "status.phase%3DRunning" : "status.podIP%3D" + host);
        StringBuilder lines = new StringBuilder();
        for (Iterator each = ((List) get(context, path).get("items")).iterator(); each.hasNext();) {
            Map pod = (Map) each.next();
            String node = text((Map) pod.get("spec"), "nodeName"), zone = label(pod);
            lines.append(text((Map) pod.get("status"), "podIP") + "\t" + node + "\t" + (zone.isEmpty() ? zoneOf(context, node) : zone) + "\n");
        }
        return lines.toString();
    }

    /** Why nodes could not be read, or null. */
    public String nodesProblem() { return nodesProblem; }

    /** Become the topology mapper of a context that has no executors yet, unless the user has named one. */
    public static void install(SparkContext context) {
        if (!context.master().startsWith("k8s") && !context.conf().contains("spark.codedmr.zones")) return;
        try {
            Object dispatcher = field(Env.get("rpcEnv", org.apache.spark.rpc.RpcEnv.class), "dispatcher");
            for (Iterator each = ((Map) field(dispatcher, "endpointRefs")).keySet().iterator(); each.hasNext();) {
                Object master = each.next();
                if (!(master instanceof BlockManagerMasterEndpoint)) continue;
                Field mapper = master.getClass().getDeclaredField("topologyMapper");
                mapper.setAccessible(true);
                if (mapper.get(master) instanceof DefaultTopologyMapper) mapper.set(master, new ZoneMapper(context));
            }
        } catch (Exception error) {
            LOG.info("Spark's own fetches will not know of zones.", (Throwable) error);
        }
    }

    /** The same, for the context that another thread is making. */
    public void installAhead() throws Exception {
        for (int round = 0; round < 500 && SparkContext$.MODULE$.getActive().isEmpty(); round++) {
            scala.Option made = (scala.Option) field(SparkContext$.MODULE$, "contextBeingConstructed");
            if (made.isDefined() && field(made.get(), "_env") != null) {
                install((SparkContext) made.get());
                return;
            }
            Thread.sleep(20L);
        }
    }

    private String zoneOf(SparkContext context, String node) {
        try {
            if (!nodeZones.containsKey(node) && nodesProblem == null) {
                nodeZones.put(node, label(get(context, "nodes/" + node)));
            }
        } catch (Exception error) {
            nodesProblem = String.valueOf(error.getMessage());
        }
        return (String) nodeZones.getOrDefault(node, "");
    }

    private static String label(Map thing) { return thing.isEmpty() ? "" : text((Map) ((Map) thing.get("metadata")).get("labels"), ZONE); }

    private static String text(Map values, String name) { return values == null ? "" : (String) values.getOrDefault(name, ""); }

    /** A Spark may lack Kubernetes' classes, so none is named here. */
    private static Map get(SparkContext context, String path) throws Exception {
        Object client = field(context.schedulerBackend(), "kubernetesClient");
        try {
            Method raw = client.getClass().getMethod("raw", new Class[] {String.class});
            Object text = raw.invoke(client, new Object[] {"/api/v1/" + path});
            return (Map) new ObjectMapper().readValue(text == null ? "{}" : (String) text, Map.class);
        } catch (InvocationTargetException wrapped) {
            throw new java.io.IOException(wrapped.getCause().getMessage());
        }
    }

    /** Scala puts its class's name before that of a private field which an inner class uses. */
    private static Object field(Object target, String name) throws Exception {
        Field[] fields = target.getClass().getDeclaredFields();
        for (int n = 0; n < fields.length; n++) {
            if (!("$" + fields[n].getName()).endsWith("$" + name)) continue;
            fields[n].setAccessible(true);
            return fields[n].get(target);
        }
        throw new NoSuchFieldException(name);
    }
}

/** A host's zone, or else its node. Spark's block managers wait for it, so after one slow answer it asks no more. */
class ZoneMapper extends TopologyMapper {
    private static final long PATIENCE_SECONDS = 10; // The first answer loads classes, on a node where JVMs are starting.
    private final SparkContext context;
    private final Zones zones = new Zones();
    private final Map answers = new HashMap();
    private boolean asksKubernetes;

    ZoneMapper(SparkContext context) {
        super(context.conf());
        this.context = context;
        asksKubernetes = context.master().startsWith("k8s");
        BlockManagerMaster master = ((BlockManager) Env.get("blockManager", BlockManager.class)).master();
        for (scala.collection.Iterator each = master.getMemoryStatus().keysIterator(); each.hasNext();) {
            answers.put(((BlockManagerId) each.next()).host(), null);
        }
    }

    public synchronized scala.Option getTopologyForHost(final String host) {
        if (!answers.containsKey(host)) {
            FutureTask lookup = new FutureTask(new Callable() { public Object call() throws Exception { return find(host); } });
            Thread asker = new Thread(lookup, "codedmr-zones");
            asker.setDaemon(true);
            asker.start();
            try {
                answers.put(host, lookup.get(PATIENCE_SECONDS, TimeUnit.SECONDS));
            } catch (Exception error) {
                org.slf4j.LoggerFactory.getLogger("codedmr").info("The zone of " + host + " is not known.", (Throwable) error);
                asksKubernetes = false;
                answers.put(host, null);
            }
        }
        return scala.Option.apply(answers.get(host));
    }

    Object find(String host) throws Exception {
        StringTokenizer entries = new StringTokenizer(context.conf().get("spark.codedmr.zones", ""), ",");
        while (entries.hasMoreTokens()) {
            String[] words = (entries.nextToken() + "/32").trim().split("\\s*[=/]\\s*");
            if (words.length > 2 && (number(host) ^ number(words[1])) >> 32 - Integer.parseInt(words[2]) == 0) return words[0];
        }
        boolean isKnown = context.schedulerBackend() != null && asksKubernetes;
        String[] pod = isKnown ? zones.pods(context, host).split("\n")[0].split("\t") : new String[0];
        return pod.length < 2 ? null : pod[pod.length - 1];
    }

    private static long number(String host) throws Exception {
        return new java.math.BigInteger(1, InetAddress.getByName(host).getAddress()).longValue();
    }
}
