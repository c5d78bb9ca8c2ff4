/* A message as frames, six bytes at a time. A frame is a sync block; a header of the message's CRC, its length and the
 * frame's number; up to OWN_PAYLOAD bytes; the CRC of all that; and ten blocks of Reed-Solomon parity. Each byte of a
 * block belongs to another codeword. All but the sync block is mixed with a fixed noise. */

#define OWN_BLOCK_BYTES 6
#define OWN_HEADER_BYTES 12u
#define OWN_PARITY 10

typedef struct {
    const uint8_t *bytes;
    uint32_t length;
    uint32_t checked;  /* bytes that are in the checksum so far */
    uint32_t checksum; /* of the whole message */
    uint32_t number;   /* of the frame that is due */
    uint32_t block;    /* the next of that frame, counted from its sync block */
    uint32_t seal;     /* the frame's own CRC so far */
    uint8_t parity[OWN_BLOCK_BYTES][OWN_PARITY];
} own_framer;

/* The CRC-32 of IEEE 802.3, after one more byte. It starts at 0. */
static inline uint32_t own_crc(uint32_t crc, uint8_t byte)
{
    crc = ~crc ^ byte;
    for (int bit = 0; bit < 8; bit++)
        crc = crc >> 1 ^ (crc & 1u ? 0xedb88320u : 0u);
    return ~crc;
}

/* A product in the field of 256 elements whose polynomial is 0x11d. */
static inline uint8_t own_galois_product(uint8_t a, uint8_t b)
{
    uint32_t product = 0, shifted = a;
    for (; b; b >>= 1) {
        product ^= b & 1u ? shifted : 0u;
        shifted = shifted << 1 ^ (shifted & 128u ? 0x11du : 0u);
    }
    return (uint8_t)product;
}

/* Work on the checksum for a short while, and say whether it is finished. */
static inline int own_is_checked(own_framer *framer)
{
    for (int count = 0; count < 256 && framer->checked < framer->length; count++)
        framer->checksum = own_crc(framer->checksum, framer->bytes[framer->checked++]);
    return framer->checked == framer->length;
}

static inline uint32_t own_payload_bytes(const own_framer *framer)
{
    const uint32_t left = framer->length - framer->number * OWN_PAYLOAD;
    return left < OWN_PAYLOAD ? left : OWN_PAYLOAD;
}

static inline int own_is_last_frame(const own_framer *framer)
{
    return framer->length - framer->number * OWN_PAYLOAD <= OWN_PAYLOAD;
}

/* The frame's blocks between its sync block and its parity. */
static inline uint32_t own_body_blocks(const own_framer *framer)
{
    return (OWN_HEADER_BYTES + own_payload_bytes(framer) + 4u + OWN_BLOCK_BYTES - 1u) / OWN_BLOCK_BYTES;
}

static inline void own_open_frame(own_framer *framer)
{
    framer->block = framer->seal = 0;
    memset(framer->parity, 0, sizeof framer->parity);
}

static inline int own_is_frame_finished(const own_framer *framer)
{
    return framer->block > own_body_blocks(framer) + OWN_PARITY;
}

/* A byte of the body. They must be asked for in order. Numbers are big-endian. */
static inline uint8_t own_body_byte(own_framer *framer, uint32_t place)
{
    const uint32_t sealed = OWN_HEADER_BYTES + own_payload_bytes(framer);
    uint8_t byte;
    if (place >= sealed)
        return place < sealed + 4u ? (uint8_t)(framer->seal >> 8u * (sealed + 3u - place)) : 0u;
    if (place < OWN_HEADER_BYTES) {
        const uint32_t number = place < 4u ? framer->checksum : place < 8u ? framer->length : framer->number;
        byte = (uint8_t)(number >> 8u * (3u - place % 4u));
    } else {
        byte = framer->bytes[framer->number * OWN_PAYLOAD + place - OWN_HEADER_BYTES];
    }
    framer->seal = own_crc(framer->seal, byte);
    return byte;
}

/* The frame's next block, as a number. */
static inline uint64_t own_next_block(own_framer *framer)
{
    const uint32_t block = framer->block++;
    uint64_t value = 0;
    if (!block)
        return OWN_SYNC;
    for (uint32_t lane = 0; lane < OWN_BLOCK_BYTES; lane++) {
        /* The parity is the remainder of a long division by the generator. After the body, it is only shifted out. */
        const uint32_t place = (block - 1u) * OWN_BLOCK_BYTES + lane;
        uint8_t *parity = framer->parity[lane];
        const uint8_t byte = block <= own_body_blocks(framer) ? own_body_byte(framer, place) : parity[0];
        const uint8_t quotient = byte ^ parity[0];
        for (int k = 0; k < OWN_PARITY; k++)
            parity[k] =
                (uint8_t)((k + 1 < OWN_PARITY ? parity[k + 1] : 0u) ^ own_galois_product(own_generator[k], quotient));
        value = value << 8 | (uint8_t)(byte ^ own_whitening[place]);
    }
    return value;
}
