// Any unit that names this class is compiled with it.

/** Janino cannot read SparkEnv, some of whose methods name classes that PySpark does not bring. */
class Env {
    /** What the current SparkEnv's method of this name gives. */
    static Object get(String name, Class type) {
        try {
            Class env = Class.forName("org.apache.spark.SparkEnv");
            java.lang.invoke.MethodHandles.Lookup lookup = java.lang.invoke.MethodHandles.publicLookup();
            Object current = lookup.findStatic(env, "get", java.lang.invoke.MethodType.methodType(env))
                .invokeWithArguments(new Object[0]);
            return lookup.findVirtual(env, name, java.lang.invoke.MethodType.methodType(type))
                .invokeWithArguments(new Object[] {current});
        } catch (Throwable cause) {
            throw new IllegalStateException("Spark's " + name + " cannot be reached", cause);
        }
    }
}
