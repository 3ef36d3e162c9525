// Any unit that names this class is compiled with it.

import java.lang.invoke.*;

/** Janino cannot read SparkEnv, some of whose methods name classes that PySpark does not bring. */
class Env {
    static Object current() throws Throwable {
        Class env = Class.forName("org.apache.spark.SparkEnv");
        return MethodHandles.publicLookup().findStatic(env, "get", MethodType.methodType(env)).invokeWithArguments(new Object[0]);
    }

    /** What the current SparkEnv's method of this name gives. */
    static Object get(String name, Class type) {
        try {
            Object env = current();
            return MethodHandles.publicLookup().findVirtual(env.getClass(), name, MethodType.methodType(type))
                .invokeWithArguments(new Object[] {env});
        } catch (Throwable cause) {
            throw new IllegalStateException("Spark's " + name + " cannot be reached", cause);
        }
    }
}
