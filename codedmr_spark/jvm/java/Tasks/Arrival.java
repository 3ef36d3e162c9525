// A task that waits until its executor has a block, but for no more than so many milliseconds.

package codedmr.tasks;

import java.util.Iterator;
import org.apache.spark.storage.*;

class Arrival implements org.apache.spark.api.java.function.FlatMapFunction {
    private final String block;
    private final long patience;

    Arrival(String block, long patience) {
        this.block = block;
        this.patience = patience;
    }

    public Iterator call(Object records) throws InterruptedException {
        BlockManager blocks = (BlockManager) Env.get("blockManager", BlockManager.class);
        for (long waited = 0; waited < patience && blocks.getStatus(BlockId.apply(block)).isEmpty(); waited += 10L) {
            org.apache.spark.TaskContext.get().killTaskIfInterrupted();
            Thread.sleep(10L);
        }
        return (Iterator) records;
    }
}
