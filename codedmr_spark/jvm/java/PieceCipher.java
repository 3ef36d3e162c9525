// Encrypts the pieces of a broadcast between the driver's JVM and an executor's, so that no agent and no disk sees them.

import java.security.*;
import java.util.Arrays;
import javax.crypto.Cipher;
import javax.crypto.spec.*;

/** AES-GCM, bound to the piece's name. With no key it changes nothing. */
class PieceCipher {
    private static final int NONCE_BYTES = 12, TAG_BITS = 128;

    static byte[] seal(byte[] key, String name, byte[] piece) throws GeneralSecurityException {
        if (key == null) return piece;
        byte[] nonce = new byte[NONCE_BYTES];
        new SecureRandom().nextBytes(nonce);
        byte[] sealed = Arrays.copyOf(nonce, NONCE_BYTES + piece.length + TAG_BITS / 8);
        cipher(Cipher.ENCRYPT_MODE, key, name, sealed).doFinal(piece, 0, piece.length, sealed, NONCE_BYTES);
        return sealed;
    }

    static byte[] open(byte[] key, String name, byte[] sealed) throws GeneralSecurityException {
        if (key == null) return sealed;
        return cipher(Cipher.DECRYPT_MODE, key, name, sealed).doFinal(sealed, NONCE_BYTES, sealed.length - NONCE_BYTES);
    }

    private static Cipher cipher(int mode, byte[] key, String name, byte[] sealed) throws GeneralSecurityException {
        Cipher cipher = Cipher.getInstance("AES/GCM/NoPadding");
        cipher.init(mode, (Key) new SecretKeySpec(key, "AES"), (java.security.spec.AlgorithmParameterSpec) new GCMParameterSpec(TAG_BITS, sealed, 0, NONCE_BYTES));
        cipher.updateAAD(name.getBytes(java.nio.charset.StandardCharsets.US_ASCII));
        return cipher;
    }
}
