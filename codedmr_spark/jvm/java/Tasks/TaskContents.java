// All that a task would run of an RDD, but for what lies beneath caches. It is found by serialising the RDD to nowhere,
// which reaches functions wherever operators keep them.

package codedmr.tasks;

import java.io.*;
import java.lang.invoke.SerializedLambda;
import java.util.*;
import java.util.regex.Pattern;
import org.apache.spark.api.python.*;
import org.apache.spark.rdd.RDD;

class TaskContents extends ObjectOutputStream {
    private static final Pattern SPARKS_OWN = Pattern.compile(
        "\\[*[A-Z]|(\\[+L)?(javax?|sun|scala|codedmr|org\\.(sparkproject|json4s)|com\\.(fasterxml|google\\.common|univocity)"
        + "|org\\.apache\\.(spark|hadoop|hive|thrift|iceberg|parquet|orc|avro|arrow|commons))\\..*");
    private static final Pattern CALLS_OUT = Pattern.compile(
        ".*(ScalaUD|ScalaAggregator|Hive.*UD.?F|ViaReflection|JDBCRDD|PipedRDD|ScriptTransformation|AggregatingAccumulator"
        + "|\\.lib\\.db\\.|\\.kafka).*");
    /** The Python functions of RDDs, and all others, which are UDFs. */
    final Set steps = Collections.newSetFromMap(new IdentityHashMap()), udfs = Collections.newSetFromMap(new IdentityHashMap());
    /** The RDDs that are cached, or whose ids were given as such. */
    final List caches = new ArrayList();
    /** The first class that is not known to be harmless. */
    String foreign;
    private final Set cacheIds;

    TaskContents(RDD rdd, Set cacheIds) throws IOException {
        super(new org.apache.hadoop.io.IOUtils.NullOutputStream());
        this.cacheIds = cacheIds;
        enableReplaceObject(true);
        writeObject(rdd);
        for (Iterator each = steps.iterator(); each.hasNext();) udfs.remove(each.next());
    }

    protected Object replaceObject(Object each) {
        if (each instanceof RDD) {
            RDD rdd = (RDD) each;
            if (rdd.getStorageLevel().isValid() || cacheIds.contains(Integer.valueOf(rdd.id()))) {
                caches.add(rdd);
                return null;
            }
            if (rdd instanceof PythonRDD) steps.add(Fields.get(rdd, PythonRDD.class, "func"));
        }
        if (each instanceof SimplePythonFunction) udfs.add(each);
        if (each instanceof SerializedLambda) note(((SerializedLambda) each).getCapturingClass().replace('/', '.'));
        return each;
    }

    protected void annotateClass(Class kind) { note(kind.getName()); }

    private void note(String name) {
        if (foreign == null && (!SPARKS_OWN.matcher(name).matches() || CALLS_OUT.matcher(name).matches())) foreign = name;
    }
}

class Fields {
    static Object get(Object target, Class declaring, String name) {
        try {
            return field(declaring, name).get(target);
        } catch (ReflectiveOperationException error) {
            throw new IllegalStateException("This Spark's " + declaring.getSimpleName() + " has no " + name, error);
        }
    }

    static void set(Object target, Class declaring, String name, Object value) {
        try {
            field(declaring, name).set(target, value);
        } catch (ReflectiveOperationException error) {
            throw new IllegalStateException("This Spark's " + declaring.getSimpleName() + " has no " + name, error);
        }
    }

    private static java.lang.reflect.Field field(Class declaring, String name) throws NoSuchFieldException {
        java.lang.reflect.Field field = declaring.getDeclaredField(name);
        field.setAccessible(true);
        return field;
    }
}
