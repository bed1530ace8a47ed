/* Sends datagrams into a tunnel on loopback, and checks them as they come out. Linux only.
 *
 * Traffic runs through a warm-up, the measured time, and a tail that lasts until all that was
 * measured has arrived or `--tail` is over. The lines "begin" and "end" mark the measured time,
 * and the last line is the result in JSON. With `--echo-fd`, the far end's datagrams are sent back,
 * and what is checked and timed is their return.
 */
#include "load.h"

#include <getopt.h>
#include <poll.h>
#include <sys/prctl.h>
#include <unistd.h>

static const char USAGE[] =
    "usage: load --to PORT --sink-fd FD [--pattern saturate|paced]\n"
    "  [--size 1200] [--rate 2000] [--flows 1] [--offload 1] [--warm-up 0.3]\n"
    "  [--seconds 1] [--tail 0.25] [--deadline 0.1] [--entrances 1] [--echo-fd FD]\n"
    "  [--pid PID]...\n";

enum {
    MOST_PROCESSES = 4,
    MOST_FLOWS = 1 << 20,
    WINDOW = 1024, /* datagrams in flight when saturating */
};

#define SHORTEST_PAUSE (200 * MICROSECOND) /* faster paced traffic leaves in bunches */
#define STALL (250 * MILLISECOND)          /* after this, a silent window counts as lost */

typedef struct Load Load;
/* Sends what is due, and returns when to call again. */
typedef Nanoseconds (*Pattern)(Load *load, Nanoseconds now);

struct Load {
    Source source;
    Sink sink;
    int echo_fd; /* or -1 */
    Pattern pattern;
    size_t size;
    double rate;
    Nanoseconds warm_up, duration, tail;
    clockid_t clocks[MOST_PROCESSES + 1]; /* the first is our own */
    size_t clock_count;
    Nanoseconds started_at, last_sent_at, next_at;
    uint32_t written_off;
};

typedef struct {
    Nanoseconds at;
    uint64_t arrivals;
    Nanoseconds cpu[MOST_PROCESSES + 1];
} Mark;

void fail(const char *what)
{
    perror(what);
    exit(1);
}

Nanoseconds read_clock(clockid_t clock)
{
    struct timespec time;
    if (clock_gettime(clock, &time) != 0) {
        fail("reading a clock (has a daemon ended?)");
    }
    return time.tv_sec * SECOND + time.tv_nsec;
}

/* The window starts at the newest arrival, so that a lost datagram does not shrink it. */
static Nanoseconds saturate(Load *load, Nanoseconds now)
{
    if (now - load->last_sent_at >= STALL) {
        load->written_off = load->source.sent;
    }
    uint32_t expected = load->sink.next_expected;
    uint32_t settled = expected > load->written_off ? expected : load->written_off;
    if (load->source.sent - settled + BATCH > WINDOW) {
        return load->last_sent_at + STALL;
    }
    send_datagrams(&load->source, BATCH, load->size);
    load->last_sent_at = now;
    return now;
}

static Nanoseconds paced(Load *load, Nanoseconds now)
{
    if (now < load->next_at) {
        return load->next_at;
    }
    double interval = SECOND / load->rate;
    double owed = (double)(now - load->started_at) / interval + 1 - load->source.sent;
    if (owed > 4 * BATCH) {
        send_datagrams(&load->source, 4 * BATCH, load->size);
        return now;
    }
    send_datagrams(&load->source, (size_t)owed, load->size);
    Nanoseconds due_at = load->started_at + (Nanoseconds)(load->source.sent * interval) + 1;
    load->next_at = due_at > now + SHORTEST_PAUSE ? due_at : now + SHORTEST_PAUSE;
    return load->next_at;
}

static bool is_complete(const Sink *sink)
{
    return sink->end_counted != UINT32_MAX &&
           sink->delivered == sink->end_counted - sink->first_counted;
}

static void run_for(Load *load, Nanoseconds duration)
{
    Nanoseconds now = read_clock(CLOCK_MONOTONIC);
    Nanoseconds end = now + duration;
    while (now < end && !is_complete(&load->sink)) {
        Nanoseconds wake_at = load->pattern(load, now);
        Nanoseconds pause = (wake_at < end ? wake_at : end) - read_clock(CLOCK_MONOTONIC);
        pause = pause > 0 ? pause : 0;
        struct timespec timeout = {pause / SECOND, pause % SECOND};
        struct pollfd sockets[] = {{load->echo_fd, POLLIN, 0}, {load->sink.fd, POLLIN, 0}};
        ppoll(sockets, 2, &timeout, NULL);
        if (sockets[0].revents) {
            echo(load->echo_fd);
        }
        if (sockets[1].revents) {
            drain_sink(&load->sink);
        }
        now = read_clock(CLOCK_MONOTONIC);
    }
}

static Mark mark(const Load *load, const char *name)
{
    Mark mark = {read_clock(CLOCK_MONOTONIC), load->sink.arrivals, {0}};
    for (size_t at = 0; at < load->clock_count; at++) {
        mark.cpu[at] = read_clock(load->clocks[at]);
    }
    puts(name);
    fflush(stdout);
    return mark;
}

static void report(const Load *load, const Mark *begin, const Mark *end)
{
    const Sink *sink = &load->sink;
    printf("{\"seconds\": %.6f, ", (double)(end->at - begin->at) / SECOND);
    printf("\"sent\": %u, ", sink->end_counted - sink->first_counted);
    printf("\"delivered\": %ju, ", (uintmax_t)sink->delivered);
    printf("\"in_time\": %ju, ", (uintmax_t)sink->in_time);
    printf("\"wrong\": %ju, ", (uintmax_t)sink->wrong);
    printf("\"duplicates\": %ju, ", (uintmax_t)sink->duplicates);
    printf("\"arrivals\": %ju, ", (uintmax_t)(end->arrivals - begin->arrivals));
    printf("\"median_us\": %ld, ", delay_quantile(sink, 0.5));
    printf("\"p99_us\": %ld, ", delay_quantile(sink, 0.99));
    printf("\"own_cpu\": %.6f, \"cpu\": [", (double)(end->cpu[0] - begin->cpu[0]) / SECOND);
    for (size_t at = 1; at < load->clock_count; at++) {
        printf("%s%.6f", at > 1 ? ", " : "", (double)(end->cpu[at] - begin->cpu[at]) / SECOND);
    }
    puts("]}");
}

static _Noreturn void refuse(void)
{
    fputs(USAGE, stderr);
    exit(2);
}

static double number(double least, double most)
{
    char *rest;
    double value = strtod(optarg, &rest);
    if (rest == optarg || *rest != '\0' || !(value >= least && value <= most)) {
        fprintf(stderr, "load: %s is not a number from %g to %g\n", optarg, least, most);
        refuse();
    }
    return value;
}

static Nanoseconds seconds(void)
{
    return (Nanoseconds)(number(0, 3600) * SECOND);
}

static struct sockaddr_in loopback_port(void)
{
    return (struct sockaddr_in){.sin_family = AF_INET,
                                .sin_port = htons((uint16_t)number(1, 65535)),
                                .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

static Pattern pattern_named(const char *name)
{
    static const char *const names[] = {"saturate", "paced"};
    static const Pattern patterns[] = {saturate, paced};
    for (size_t at = 0; at < sizeof names / sizeof *names; at++) {
        if (strcmp(name, names[at]) == 0) {
            return patterns[at];
        }
    }
    refuse();
}

static void watch_process(Load *load, pid_t pid)
{
    if (load->clock_count > MOST_PROCESSES ||
        clock_getcpuclockid(pid, &load->clocks[load->clock_count++]) != 0) {
        fprintf(stderr, "load: cannot watch the CPU of process %d\n", pid);
        exit(1);
    }
}

static void parse_options(Load *load, int count, char **words)
{
    static const struct option options[] = {
        {"to", 1, 0, 't'},      {"sink-fd", 1, 0, 'K'},  {"pattern", 1, 0, 'p'},
        {"size", 1, 0, 'z'},    {"rate", 1, 0, 'r'},     {"flows", 1, 0, 'f'},
        {"offload", 1, 0, 'o'}, {"warm-up", 1, 0, 'u'},  {"seconds", 1, 0, 's'},
        {"tail", 1, 0, 'l'},    {"deadline", 1, 0, 'd'}, {"pid", 1, 0, 'P'},
        {"echo-fd", 1, 0, 'E'}, {"entrances", 1, 0, 'e'},
        {0},
    };
    for (int option; (option = getopt_long(count, words, "", options, NULL)) != -1;) {
        switch (option) {
        case 't': load->source.to = loopback_port(); break;
        case 'K': load->sink.fd = (int)number(0, INT32_MAX); break;
        case 'p': load->pattern = pattern_named(optarg); break;
        case 'z': load->size = (size_t)number(sizeof(Header), LARGEST_DATAGRAM); break;
        case 'r': load->rate = number(1, 1e8); break;
        case 'f': load->source.flows = (uint32_t)number(1, MOST_FLOWS); break;
        case 'e': load->source.entrances = (uint32_t)number(1, MOST_FLOWS); break;
        case 'E': load->echo_fd = (int)number(0, INT32_MAX); break;
        case 'o': load->source.offload = number(0, 1) != 0; break;
        case 'u': load->warm_up = seconds(); break;
        case 's': load->duration = seconds(); break;
        case 'l': load->tail = seconds(); break;
        case 'd': load->sink.deadline = seconds(); break;
        case 'P': watch_process(load, (pid_t)number(1, INT32_MAX)); break;
        default: refuse();
        }
    }
    if (optind < count || load->source.to.sin_port == 0 || load->sink.fd < 0) {
        refuse();
    }
}

int main(int count, char **words)
{
    Load load = {
        .source = {.offload = true, .flows = 1, .entrances = 1, .run = (uint32_t)getpid()},
        .sink = {.fd = -1, .deadline = 100 * MILLISECOND, .run = (uint32_t)getpid()},
        .echo_fd = -1,
        .pattern = saturate,
        .size = 1200,
        .rate = 2000,
        .warm_up = 300 * MILLISECOND,
        .duration = SECOND,
        .tail = 250 * MILLISECOND,
        .clocks = {CLOCK_PROCESS_CPUTIME_ID},
        .clock_count = 1,
    };
    parse_options(&load, count, words);
    load.source.fd = load.sink.fd; /* one port, so that runs on one socket are the same flows */
    prctl(PR_SET_TIMERSLACK, 1);
    make_noise();
    open_sink(&load.sink, load.source.offload);
    if (load.echo_fd >= 0) {
        enlarge_buffer(load.echo_fd);
    }

    load.started_at = read_clock(CLOCK_MONOTONIC);
    run_for(&load, load.warm_up);
    load.sink.first_counted = load.source.sent;
    Mark begin = mark(&load, "begin");
    run_for(&load, load.duration);
    load.sink.end_counted = load.source.sent;
    Mark end = mark(&load, "end");
    run_for(&load, load.tail);
    report(&load, &begin, &end);
    return 0;
}
