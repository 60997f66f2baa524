/* The trigger box's firmware under simavr, stepped over a pipe: `harness FIRMWARE.hex`.
 *
 * Each line is `KIND CYCLE VALUE`. In: `serial` (VALUE in hex), `capture`, `stop`, `short`, `hang`
 * and `reset` are queued for their cycle, and `run` runs to its cycle or to a rise of the fire
 * line. Out: `serial`, `fire`, `marker`, and to end each run `done`, whose VALUE is the cycle up
 * to which the box will have no news unless it gets input.
 *
 * simavr 1.6 gets Timer1's compare outputs wrong, so they are modelled here from the datasheet, on
 * top of its counter. Its UART's byte time and its delay after `sei` are corrected too.
 */
#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <avr_extint.h>
#include <avr_ioport.h>
#include <avr_timer.h>
#include <avr_uart.h>
#include <sim_avr.h>
#include <sim_hex.h>

enum { PINB = 0x23, DDRB, PORTB, PIND = 0x29, TCCR1A = 0x80, TCCR1C = 0x82, OCR1AL = 0x88 };
enum { DISCONNECTED, TOGGLE, CLEAR, SET };
enum { FIRE, MARKER };

#define CYCLES_PER_MS 16000
#define BYTE_CYCLES 320
#define RUNNING_LAMP 0x10
#define FRAME_END 0xC0
#define NEVER ((uint64_t)INT64_MAX)
#define MAX_INPUTS 65536

struct input {
    uint64_t cycle;
    char kind[8];
    int value;
};

static avr_t *avr;
static avr_timer_t *timer;
static avr_uart_t *uart;

static struct input inputs[MAX_INPUTS];
static size_t first_input, end_input;
static uint64_t line_in_free, line_out_free;
static char frame[256];
static size_t frame_length;

static struct channel {
    const char *name;
    bool latch, level;
    uint64_t match;
} channels[] = {{.name = "fire"}, {.name = "marker"}};
static bool fire_rose, fire_shorted, stop_open, was_reset;

static void fail(const char *why)
{
    fprintf(stderr, "%s\n", why);
    exit(1);
}

static uint64_t earlier(uint64_t a, uint64_t b) { return a < b ? a : b; }
static uint64_t later(uint64_t a, uint64_t b) { return a > b ? a : b; }

/* The compare outputs. */

static int mode_of(int n) { return avr->data[TCCR1A] >> (6 - 2 * n) & 3; }

static void update_pins(uint64_t cycle)
{
    for (int n = FIRE; n <= MARKER; n++) {
        struct channel *channel = &channels[n];
        bool value = mode_of(n) == DISCONNECTED ? avr->data[PORTB] & 2 << n : channel->latch;
        /* A pin that is not driven is held low by the wiring's pull-down. */
        bool level = value && avr->data[DDRB] & 2 << n && !(n == FIRE && fire_shorted);
        if (level != channel->level) {
            channel->level = level;
            fire_rose |= level && n == FIRE;
            printf("%s %" PRIu64 " %d\n", channel->name, cycle, level);
        }
    }
}

static void act_on_match(int n, uint64_t cycle)
{
    if (mode_of(n) != DISCONNECTED)
        channels[n].latch = mode_of(n) == TOGGLE ? !channels[n].latch : mode_of(n) == SET;
    update_pins(cycle);
}

static avr_cycle_count_t on_match(avr_t *core, avr_cycle_count_t when, void *param)
{
    struct channel *channel = param;
    int n = (int)(channel - channels);
    act_on_match(n, when);
    avr_raise_interrupt(core, &timer->comp[n].interrupt);
    return channel->match = when + timer->tov_cycles;
}

static void write_compare(avr_t *core, avr_io_addr_t address, uint8_t low, void *param)
{
    struct channel *channel = param;
    core->data[address] = low;
    uint64_t value = (uint64_t)core->data[address + 1] << 8 | low;
    channel->match = timer->tov_base + (value + 1) * timer->cs_div_value;
    while (timer->tov_cycles && channel->match <= core->cycle)
        channel->match += timer->tov_cycles;
    avr_cycle_timer_register(core, channel->match - core->cycle, on_match, channel);
}

static void write_pin_control(avr_t *core, avr_io_addr_t address, uint8_t value, void *param)
{
    if (address != TCCR1C)
        core->data[address] = value;
    for (int n = FIRE; n <= MARKER; n++)
        if (address == TCCR1C && value & 0x80 >> n)
            act_on_match(n, core->cycle);
    update_pins(core->cycle);
}

static uint8_t read_pins(avr_t *core, avr_io_addr_t address, void *param)
{
    if (address == PIND)
        return (uint8_t)(stop_open << 2);
    return (uint8_t)(channels[FIRE].level << 1 | channels[MARKER].level << 2);
}

static void take_over(avr_io_addr_t address, avr_io_write_t write, void *param)
{
    avr->io[AVR_DATA_TO_IO(address)].w.c = write;
    avr->io[AVR_DATA_TO_IO(address)].w.param = param;
}

static void on_reset(avr_io_t *io)
{
    channels[FIRE].latch = channels[MARKER].latch = false;
    was_reset = true;
}

/* The serial line, and the other inputs. */

static void on_byte_sent(avr_irq_t *irq, uint32_t byte, void *param)
{
    line_out_free = later(line_out_free, avr->cycle) + BYTE_CYCLES;
    frame_length += (size_t)sprintf(frame + frame_length, "%02x", byte & 0xFF);
    if ((byte == FRAME_END && frame_length > 2) || frame_length + 3 > sizeof frame) {
        printf("serial %" PRIu64 " %s\n", line_out_free, frame);
        frame_length = 0;
    }
}

static void enqueue(uint64_t cycle, const char *kind, int value)
{
    if (end_input == MAX_INPUTS) {
        end_input -= first_input;
        memmove(inputs, inputs + first_input, end_input * sizeof *inputs);
        first_input = 0;
    }
    if (end_input == MAX_INPUTS)
        fail("Too many inputs are waiting.");
    size_t at = end_input++;
    for (; at > first_input && inputs[at - 1].cycle > cycle; at--)
        inputs[at] = inputs[at - 1];
    inputs[at] = (struct input){.cycle = cycle, .value = value};
    strcpy(inputs[at].kind, kind);
}

static void enqueue_bytes(uint64_t cycle, const char *hex)
{
    line_in_free = later(line_in_free, later(cycle, avr->cycle));
    for (; hex[0] && hex[1]; hex += 2, line_in_free += BYTE_CYCLES)
        enqueue(line_in_free, "serial", (int)strtol((char[]){hex[0], hex[1], 0}, NULL, 16));
}

static void drive_stop_pin(void)
{
    avr_extint_set_strict_lvl_trig(avr, 0, 0); /* or a low D2 is polled at every cycle */
    avr_ioport_external_t pin = {.name = 'D', .mask = 4, .value = stop_open << 2};
    avr_ioctl(avr, AVR_IOCTL_IOPORT_SET_EXTERNAL('D'), &pin);
    avr_raise_irq(avr_io_getirq(avr, AVR_IOCTL_IOPORT_GETIRQ('D'), 2), stop_open);
}

static void apply(const struct input *input)
{
    if (!strcmp(input->kind, "serial")) {
        avr_raise_irq(uart->io.irq + UART_IRQ_INPUT, (uint32_t)input->value);
    } else if (!strcmp(input->kind, "capture")) {
        avr_raise_irq(timer->io.irq + TIMER_IRQ_IN_ICP, 1);
        avr_raise_irq(timer->io.irq + TIMER_IRQ_IN_ICP, 0);
    } else if (!strcmp(input->kind, "stop")) {
        stop_open = input->value;
        drive_stop_pin();
    } else if (!strcmp(input->kind, "short")) {
        fire_shorted = input->value;
        update_pins(avr->cycle);
    } else if (!strcmp(input->kind, "hang")) {
        /* The last word of flash becomes a jump to itself. A VALUE of 1 leaves interrupts on. */
        avr->pc = avr->flashend - 1;
        memcpy(avr->flash + avr->pc, "\xFF\xCF", 2);
        avr->state = cpu_Running;
        avr->sreg[S_I] &= input->value;
        avr->interrupt_state *= avr->sreg[S_I];
    } else if (!strcmp(input->kind, "reset")) {
        avr_reset(avr);
    } else {
        fail("An input is of no known kind.");
    }
}

/* Running. */

static void skip_sleep(avr_t *core, avr_cycle_count_t cycles) {}

/* It stays due, or a sleeping core would go on to the timer after it. */
static avr_cycle_count_t on_limit(avr_t *core, avr_cycle_count_t when, void *param)
{
    return core->cycle + 1;
}

static void run_to(uint64_t limit)
{
    avr_cycle_timer_register(avr, limit - avr->cycle, on_limit, NULL);
    while (avr->cycle < limit && !fire_rose && !was_reset) {
        uint64_t before = avr->cycle;
        uart->cycles_per_byte = BYTE_CYCLES;
        bool was_just_enabled = avr->interrupt_state == -1;
        int state = avr_run(avr);
        /* After `sei` the chip runs one instruction before an interrupt, and simavr two. */
        if (was_just_enabled && avr->interrupt_state > 0)
            avr_service_interrupts(avr);
        if (state == cpu_Done || state == cpu_Crashed)
            fail("The firmware crashed.");
        avr->cycle = later(avr->cycle, before); /* later versions count from 0 after a reset */
    }
}

/* The firmware loads an edge more than 10 ms ahead, or else straight after a command or a pulse. */
static uint64_t quiet_until(void)
{
    uint64_t now = avr->cycle, until = NEVER;
    if (avr->data[PORTB] & RUNNING_LAMP)
        until = now + 10 * CYCLES_PER_MS;
    for (int n = FIRE; n <= MARKER; n++) {
        if (channels[n].latch)
            until = earlier(until, now + 6 * CYCLES_PER_MS);
        else if (mode_of(n) == SET)
            until = earlier(until, channels[n].match + 1);
    }
    if (frame_length)
        until = earlier(until, now + 24 * BYTE_CYCLES);
    else if (avr->state != cpu_Sleeping && !fire_rose)
        until = earlier(until, now + CYCLES_PER_MS / 4);
    return until;
}

static void run(uint64_t until)
{
    for (fire_rose = false; !fire_rose;) {
        while (first_input < end_input && inputs[first_input].cycle <= avr->cycle)
            apply(&inputs[first_input++]);
        if (was_reset)
            update_pins(avr->cycle);
        was_reset = false;
        if (avr->cycle >= until)
            break;
        run_to(first_input < end_input ? earlier(until, inputs[first_input].cycle) : until);
    }
    printf("done %" PRIu64 " %" PRIu64 "\n", (uint64_t)avr->cycle, quiet_until());
    fflush(stdout);
}

static void log_nothing(avr_t *core, const int level, const char *format, va_list arguments) {}

static void power_up(const char *path)
{
    avr_global_logger_set(log_nothing);
    uint32_t size, start;
    uint8_t *code = read_ihex_file(path, &size, &start);
    avr = avr_make_mcu_by_name("atmega328p");
    if (!code || !avr || avr_init(avr))
        fail("The firmware cannot be loaded.");
    avr_loadcode(avr, code, size, start);
    avr->frequency = CYCLES_PER_MS * 1000;
    avr->sleep = skip_sleep;

    for (avr_io_t *io = avr->io_port; io; io = io->next) {
        if (io->irq_ioctl_get == AVR_IOCTL_TIMER_GETIRQ('1'))
            timer = (avr_timer_t *)io;
        if (io->irq_ioctl_get == AVR_IOCTL_UART_GETIRQ('0'))
            uart = (avr_uart_t *)io;
    }
    uart->flags = 0; /* no echo to the console, and no real sleep when polled */
    avr_irq_register_notify(uart->io.irq + UART_IRQ_OUTPUT, on_byte_sent, NULL);

    static avr_io_t reset_watcher = {.kind = "harness", .reset = on_reset};
    avr_register_io(avr, &reset_watcher);
    const avr_io_addr_t controls[] = {DDRB, PORTB, TCCR1A, TCCR1C};
    for (size_t n = 0; n < sizeof controls / sizeof *controls; n++)
        take_over(controls[n], write_pin_control, NULL);
    take_over(OCR1AL, write_compare, &channels[FIRE]);
    take_over(OCR1AL + 2, write_compare, &channels[MARKER]);
    avr->io[AVR_DATA_TO_IO(PINB)].r.c = avr->io[AVR_DATA_TO_IO(PIND)].r.c = read_pins;
    drive_stop_pin();
}

int main(int count, char **arguments)
{
    if (count != 2)
        fail("Usage: harness FIRMWARE.hex");
    power_up(arguments[1]);
    char kind[8];
    static char value[2 * MAX_INPUTS + 1];
    uint64_t cycle;
    while (scanf("%7s %" SCNu64 " %131072s", kind, &cycle, value) == 3) {
        if (!strcmp(kind, "run"))
            run(cycle);
        else if (!strcmp(kind, "serial"))
            enqueue_bytes(cycle, value);
        else
            enqueue(cycle, kind, atoi(value));
    }
    return 0;
}
