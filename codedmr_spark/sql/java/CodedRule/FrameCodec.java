// Rows to frames and back. A frame gives back each of Spark's UnsafeRows byte for byte, whatever its types.
//
// A row is a fixed number of 8-byte words and then a tail of strings and nested values. A frame stores the rows word
// by word: less their least value, or as steps if they only rise, and then as one plane for each byte that varies.
// Planes and tails are compressed apart. The result depends on the rows alone, so replicas make equal frames.

package codedmr.sql;

import com.github.luben.zstd.*;
import java.nio.*;
import java.util.*;
import org.apache.spark.sql.catalyst.expressions.UnsafeRow;
import org.apache.spark.unsafe.Platform;

/** Rows that lie end to end in one array. Row n is from `starts[n]` to `starts[n + 1]`. */
class RowBatch {
    byte[] bytes = new byte[0];
    int[] starts = new int[1];
    int count;

    int size() { return starts[count]; }

    void add(Object base, long offset, int length) {
        int end = Math.addExact(size(), length);
        if (end > bytes.length) bytes = Arrays.copyOf(bytes, (int) Math.max((long) end, Math.min(2L * bytes.length, 1L << 30)));
        if (count + 2 > starts.length) starts = Arrays.copyOf(starts, 2 * count + 2);
        Platform.copyMemory(base, offset, bytes, (long) Platform.BYTE_ARRAY_OFFSET + size(), (long) length);
        starts[++count] = end;
    }

    void add(RowBatch other, int row) {
        add(other.bytes, (long) Platform.BYTE_ARRAY_OFFSET + other.starts[row], other.starts[row + 1] - other.starts[row]);
    }
}

class FrameCodec {
    /** A smaller section would not pay for its own compression tables. */
    private static final int SECTION_BYTES = 400;
    private static final int WORD_HEADER_BYTES = 10, SECTION_HEADER_BYTES = 8;
    private final int fixedBytes;
    private long[] values = new long[0];

    FrameCodec(int fields) { fixedBytes = UnsafeRow.calculateBitSetWidthInBytes(fields) + 8 * fields; }

    /** The partition's number, and then the frame. */
    byte[] encode(int partition, RowBatch rows, ZstdCompressCtx zstd) {
        int count = rows.count, words = fixedBytes / 8;
        ByteBuffer body = ByteBuffer.allocate(rows.size() + 4 * count + WORD_HEADER_BYTES * (words + 1));
        List cuts = new ArrayList();
        if (values.length < count) values = new long[count];
        for (int row = 0; row < count; row++) values[row] = rows.starts[row + 1] - rows.starts[row];
        putWord(body, count, cuts);
        for (int word = 0; word < words; word++) {
            long offset = Platform.BYTE_ARRAY_OFFSET + 8L * word;
            for (int row = 0; row < count; row++) values[row] = Platform.getLong(rows.bytes, offset + rows.starts[row]);
            putWord(body, count, cuts);
        }
        for (int row = 0; rows.size() > count * fixedBytes && row < count; row++) {
            body.put(rows.bytes, rows.starts[row] + fixedBytes, rows.starts[row + 1] - rows.starts[row] - fixedBytes);
        }
        cuts.add(Integer.valueOf(body.position()));
        int room = (int) Zstd.compressBound((long) body.position()) + 128 * cuts.size();
        ByteBuffer frame = ByteBuffer.allocate(room).putInt(partition).putInt(count).putInt(body.position());
        for (int n = 0, start = 0; n < cuts.size(); n++) {
            int end = ((Integer) cuts.get(n)).intValue();
            if (end - start < SECTION_BYTES && n < cuts.size() - 1) continue;
            putSection(frame, body.array(), start, end - start, zstd);
            start = end;
        }
        return Arrays.copyOf(frame.array(), frame.position());
    }

    /** The rows of a frame, which no longer has its partition's number. */
    RowBatch decode(byte[] frame) {
        ByteBuffer sections = ByteBuffer.wrap(frame);
        RowBatch rows = new RowBatch();
        int count = rows.count = sections.getInt();
        ByteBuffer body = ByteBuffer.wrap(expand(sections));
        if (values.length < count) values = new long[count];
        getWord(body, count);
        rows.starts = new int[count + 1];
        for (int row = 0; row < count; row++) rows.starts[row + 1] = rows.starts[row] + (int) values[row];
        rows.bytes = new byte[rows.size()];
        for (int word = 0; word < fixedBytes / 8; word++) {
            long offset = Platform.BYTE_ARRAY_OFFSET + 8L * word;
            getWord(body, count);
            for (int row = 0; row < count; row++) Platform.putLong(rows.bytes, offset + rows.starts[row], values[row]);
        }
        for (int row = 0; body.hasRemaining() && row < count; row++) {
            body.get(rows.bytes, rows.starts[row] + fixedBytes, rows.starts[row + 1] - rows.starts[row] - fixedBytes);
        }
        return rows;
    }

    /** Differences may overflow, and adding them back undoes that. */
    private void putWord(ByteBuffer body, int count, List cuts) {
        long[] column = values;
        long least = column[0], varying = 0;
        boolean rises = true;
        for (int row = 1; row < count; row++) {
            rises &= column[row] >= column[row - 1];
            least = Math.min(least, column[row]);
        }
        for (int row = count - 1; row >= 0; row--) {
            column[row] -= rises && row > 0 ? column[row - 1] : least;
            varying |= column[row];
        }
        int planes = 0;
        for (int plane = 0; plane < 8; plane++) if ((varying >>> 8 * plane & 0xff) != 0) planes |= 1 << plane;
        body.put((byte) planes).put((byte) (rises ? 1 : 0)).putLong(least);
        byte[] out = body.array();
        for (int plane = 0; plane < 8; plane++) {
            if ((planes >> plane & 1) == 0) continue;
            int start = body.position(), shift = 8 * plane;
            for (int row = 0; row < count; row++) out[start + row] = (byte) (column[row] >>> shift);
            skip(body, count);
            cuts.add(Integer.valueOf(body.position()));
        }
    }

    private void getWord(ByteBuffer body, int count) {
        long[] column = values;
        int planes = body.get();
        boolean rises = body.get() == 1;
        long base = body.getLong();
        byte[] in = body.array();
        Arrays.fill(column, 0, count, 0L);
        for (int plane = 0; plane < 8; plane++) {
            if ((planes >> plane & 1) == 0) continue;
            int start = body.position(), shift = 8 * plane;
            for (int row = 0; row < count; row++) column[row] |= (in[start + row] & 0xffL) << shift;
            skip(body, count);
        }
        for (int row = 0; row < count; row++) {
            column[row] += base;
            if (rises) base = column[row];
        }
    }

    /** Two equal sizes in a section's header mean that it is not compressed. */
    private static void putSection(ByteBuffer frame, byte[] body, int start, int size, ZstdCompressCtx zstd) {
        int at = frame.position() + SECTION_HEADER_BYTES;
        int stored = Math.min(size, zstd.compressByteArray(frame.array(), at, frame.capacity() - at, body, start, size));
        if (stored == size) System.arraycopy(body, start, frame.array(), at, size);
        skip(frame.putInt(size).putInt(stored), stored);
    }

    private static byte[] expand(ByteBuffer sections) {
        byte[] body = new byte[sections.getInt()];
        ZstdDecompressCtx zstd = new ZstdDecompressCtx();
        try {
            for (int done = 0; done < body.length;) {
                int size = sections.getInt(), stored = sections.getInt();
                if (stored == size) System.arraycopy(sections.array(), sections.position(), body, done, size);
                else zstd.decompressByteArray(body, done, size, sections.array(), sections.position(), stored);
                skip(sections, stored);
                done += size;
            }
        } finally {
            zstd.close();
        }
        return body;
    }

    private static void skip(java.nio.Buffer buffer, int bytes) { buffer.position(buffer.position() + bytes); }
}
