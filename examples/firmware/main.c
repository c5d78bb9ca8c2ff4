/* A driver on QEMU's mps2-an386, a Cortex-M4F. It sends the message of message.h, and then stops.
 *
 * The board has no converters, so samples come and inputs go as floats through semihosting, as they do for `rtencoder
 * drive`. On a real board, `on_sample` is the ADC's interrupt, and the main loop only plans. */
#include "driver.h"
#include "message.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xe000ed88u)
#define SYSTICK_CONTROL REGISTER(0xe000e010u)
#define SYSTICK_RELOAD REGISTER(0xe000e014u)
#define SYSTICK_VALUE REGISTER(0xe000e018u)

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18, FINISHED = 0x20026 };

static rte_driver driver;

static float on_sample(float sample)
{
    return rte_driver_step(&driver, sample);
}

static uint32_t semihost(uint32_t operation, const void *arguments)
{
    register uint32_t result __asm__("r0") = operation;
    register const void *block __asm__("r1") = arguments;
    __asm__ volatile("bkpt 0xab" : "+r"(result) : "r"(block) : "memory");
    return result;
}

/* It returns whether all the bytes were read, or written. */
static int transfer(uint32_t operation, uint32_t file, void *bytes, uint32_t count)
{
    while (count) {
        const uint32_t arguments[] = {file, (uint32_t)bytes, count}, left = semihost(operation, arguments);
        if (left >= count)
            return 0;
        bytes = (char *)bytes + count - left;
        count = left;
    }
    return 1;
}

/* SysTick counts down, and wraps at 24 bits. */
static uint32_t ticks_since(uint32_t start)
{
    __asm__ volatile("" ::: "memory");
    return (start - SYSTICK_VALUE) & 0xffffffu;
}

__attribute__((noinline)) static void run(void)
{
    const uint32_t reading[] = {(uint32_t) ":tt", 0, 3}, writing[] = {(uint32_t) ":tt", 4, 3};
    const uint32_t samples = semihost(OPEN, reading), inputs = semihost(OPEN, writing);
    struct {
        float end; /* It is not a number, so it cannot be taken for an input. */
        uint32_t samples, worst, interrupt, planning, losses, resent;
    } summary = {NAN, 0, 0, 0, 0, 0, 0};
    float value;

    rte_driver_init(&driver);
    rte_driver_send(&driver, message, MESSAGE_BYTES);
    while (transfer(READ, samples, &value, sizeof value) && rte_driver_busy(&driver)) {
        uint32_t start = SYSTICK_VALUE, ticks;
        __asm__ volatile("" ::: "memory");
        value = on_sample(value);
        ticks = ticks_since(start);
        transfer(WRITE, inputs, &value, sizeof value);
        start = SYSTICK_VALUE;
        rte_driver_plan(&driver);
        summary.planning += ticks_since(start);
        summary.interrupt += ticks;
        summary.worst = ticks > summary.worst ? ticks : summary.worst;
        summary.samples++;
    }
    summary.losses = rte_driver_losses(&driver);
    summary.resent = rte_driver_resent(&driver);
    transfer(WRITE, inputs, &summary, sizeof summary);
}

extern uint32_t stack_top[], data_start[], data_end[], data_source[], zeros_start[], zeros_end[];

void reset(void)
{
    memcpy(data_start, data_source, (size_t)((char *)data_end - (char *)data_start));
    memset(zeros_start, 0, (size_t)((char *)zeros_end - (char *)zeros_start));
    COPROCESSOR_ACCESS |= 0xfu << 20; /* The FPU must be on before the first float. */
    __asm__ volatile("dsb\n isb");
    SYSTICK_RELOAD = 0xffffffu;
    SYSTICK_CONTROL = 5;
    run();
    semihost(EXIT, (const void *)FINISHED);
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t *stack;
    void (*start)(void);
} vectors = {stack_top, reset};
