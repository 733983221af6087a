/*
 * Confines itself with the filters in the files that it is given, and then uses the C library as hedrun
 * does once a machine runs. It prints "done", or the first call that failed.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/random.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define SECCOMP_MODE_FILTER 2
#define CHECK(condition) ((condition) ? (void)0 : end("failed: " #condition "\n"))

struct instruction { unsigned short code; unsigned char if_true, if_false; unsigned constant; };
struct filter { unsigned short length; struct instruction *instructions; };

static void end(const char *text)
{
    _exit(write(STDOUT_FILENO, text, strlen(text)) < 0);
}

static void refused(int signal, siginfo_t *info, void *context)
{
    char text[40];
    snprintf(text, sizeof text, "refused: system call %d\n", info->si_syscall);
    end(text);
}

static struct filter read_filter(const char *path)
{
    struct filter filter = {0, calloc(4096, sizeof(struct instruction))};
    struct instruction *next = filter.instructions;
    FILE *file = fopen(path, "r");
    while (fscanf(file, "%hu %hhu %hhu %u", &next->code, &next->if_true, &next->if_false, &next->constant) == 4)
        next++, filter.length++;
    return filter;
}

static void *thread(void *unused)
{
    pthread_attr_t attributes;
    cpu_set_t cores;
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGRTMIN};
    struct itimerspec later = {.it_value = {60, 0}};
    event.sigev_notify_thread_id = gettid();
    CHECK(pthread_setname_np(pthread_self(), "cpu0") == 0);
    CHECK(pthread_getattr_np(pthread_self(), &attributes) == 0);
    CHECK(sigaltstack(&(stack_t){.ss_sp = malloc(1 << 16), .ss_size = 1 << 16}, NULL) == 0);
    CHECK(sched_getaffinity(0, sizeof cores, &cores) == 0 && sched_setaffinity(0, sizeof cores, &cores) == 0);
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &later, NULL) == 0 && timer_delete(timer) == 0);
    CHECK(nanosleep(&(struct timespec){0, 1}, NULL) == 0 && sched_yield() == 0);
    return unused;
}

static void use_memory(void)
{
    char *block = realloc(malloc(1 << 20), 1 << 24);
    CHECK(block != NULL);
    free(block);
    block = mmap(NULL, 4096, PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(mprotect(block, 4096, PROT_READ) == 0 && madvise(block, 4096, MADV_DONTNEED) == 0);
    CHECK(munmap(block, 4096) == 0);
}

static void use_files(int writable, const char *path)
{
    char bytes[8];
    struct stat status;
    int file = open(path, O_RDONLY | O_CLOEXEC);
    CHECK(file >= 0 && open(path, O_WRONLY) < 0 && errno == ENOSYS);
    CHECK(stat(path, &status) == 0 && lstat(path, &status) == 0 && fstat(file, &status) == 0);
    CHECK(read(file, bytes, 1) == 1 && pread(file, bytes, 1, 0) == 1 && lseek(file, 0, SEEK_SET) == 0);
    CHECK(pwrite(writable, bytes, 1, 0) == 1 && writev(writable, &(struct iovec){bytes, 1}, 1) == 1);
    CHECK(close(fcntl(file, F_DUPFD_CLOEXEC, 3)) == 0 && getrandom(bytes, 8, 0) == 8);
    CHECK(readlink("/proc/self/exe", bytes, 8) > 0 && unlink(path) == 0);
}

static void wait_for_events(int listener)
{
    int poller = epoll_create1(EPOLL_CLOEXEC), timer = timerfd_create(CLOCK_MONOTONIC, 0);
    struct epoll_event event = {.events = EPOLLIN};
    CHECK(epoll_ctl(poller, EPOLL_CTL_ADD, eventfd(1, EFD_CLOEXEC), &event) == 0);
    CHECK(epoll_wait(poller, &event, 1, -1) == 1);
    CHECK(timerfd_settime(timer, 0, &(struct itimerspec){.it_value = {0, 1}}, NULL) == 0);
    CHECK(poll(&(struct pollfd){timer, POLLIN}, 1, -1) == 1);
    int client = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    CHECK(send(client, "x", 1, MSG_NOSIGNAL) == 1 && shutdown(client, SHUT_RDWR) == 0);
    CHECK(recv(client, &event, 1, 0) == 0);
}

int main(int count, char **words)
{
    struct filter filters[] = {read_filter(words[1]), read_filter(words[2])};
    struct sockaddr_un address = {AF_UNIX, "socket"};
    int writable = open("scratch", O_CREAT | O_WRONLY, 0600), listener = socket(AF_UNIX, SOCK_STREAM, 0);
    CHECK(bind(listener, (void *)&address, sizeof address) == 0 && listen(listener, 1) == 0);
    CHECK(connect(socket(AF_UNIX, SOCK_STREAM, 0), (void *)&address, sizeof address) == 0);
    sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = refused, .sa_flags = SA_SIGINFO}, NULL);
    CHECK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    for (int index = 0; index < 2; index++)
        CHECK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filters[index]) == 0);

    pthread_t other;
    CHECK(pthread_create(&other, NULL, thread, NULL) == 0 && pthread_join(other, NULL) == 0);
    use_memory();
    use_files(writable, words[1]);
    wait_for_events(listener);
    end("done\n");
}
