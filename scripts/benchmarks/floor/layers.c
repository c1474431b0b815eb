// Builds a job's isolation layers around a process that does nothing, and discards them, many times over.
//
// Usage: layers STAGE JOBS FILTER [CGROUP_VERSION [FOLDER | FILE=VALUE]...]
//
// STAGE is a number from `enum stage`. FILTER is a file of seccomp BPF. Each FOLDER is a cgroup to create
// for every job, and the FILE=VALUE pairs after it are its limits.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/landlock.h>
#include <linux/sched.h>
#include <linux/seccomp.h>
#include <net/if.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define LENGTH(array) (sizeof(array) / sizeof(*(array)))
#define NEW_NAMESPACES \
    (CLONE_NEWUSER | CLONE_NEWPID | CLONE_NEWNS | CLONE_NEWNET | CLONE_NEWIPC | CLONE_NEWUTS | \
     CLONE_NEWCGROUP)

// Each stage includes those before it.
enum stage { NAMESPACES, MOUNTS, CGROUPS, FILTERS };

enum { MAX_CGROUPS = 4, MAX_LIMITS = 8, REMOVE_ATTEMPTS = 1000 };

struct limit {
    const char *file, *value;
};

struct cgroup {
    int parent_fd;
    const char *name;
    struct limit limits[MAX_LIMITS];
    size_t limit_count;
    // The current job's way in: the folder on cgroup v2, and its `tasks` file on v1.
    int entry_fd;
};

struct plan {
    enum stage stage;
    struct sock_fprog filter;
    bool cgroup_v2;
    struct cgroup cgroups[MAX_CGROUPS];
    size_t cgroup_count;
};

static long check(long result, const char *what) {
    if (result < 0) {
        perror(what);
        _exit(1);
    }
    return result;
}

static void require(bool condition, const char *complaint) {
    if (!condition) {
        fprintf(stderr, "%s\n", complaint);
        _exit(1);
    }
}

static void write_file(int folder_fd, const char *name, const char *text) {
    int fd = check(openat(folder_fd, name, O_WRONLY), name);
    check(write(fd, text, strlen(text)), name);
    close(fd);
}

static void map_ids(void) {
    write_file(AT_FDCWD, "/proc/self/setgroups", "deny");
    write_file(AT_FDCWD, "/proc/self/uid_map", "0 0 1");
    write_file(AT_FDCWD, "/proc/self/gid_map", "0 0 1");
}

static void bring_up_loopback(void) {
    struct ifreq request = {.ifr_name = "lo", .ifr_flags = IFF_UP};
    int fd = check(socket(AF_INET, SOCK_DGRAM, 0), "socket");
    check(ioctl(fd, SIOCSIFFLAGS, &request), "bring up loopback");
    close(fd);
}

static void mount_on_new_folder(const char *source, const char *folder, const char *type, long flags) {
    check(mkdir(folder, 0755), folder);
    check(mount(source, folder, type, flags, NULL), folder);
}

// Leaves the new tmpfs as the working directory.
static void mount_filesystems(void) {
    static const char *const binds[][2] = {
        {"/usr", "usr"}, {"/usr/bin", "bin"}, {"/usr/lib", "lib"}, {"/etc", "etc"},
    };
    check(mount("tmpfs", "/tmp", "tmpfs", MS_NOSUID | MS_NODEV, "size=64m"), "mount a tmpfs");
    check(chdir("/tmp"), "enter the tmpfs");
    for (size_t i = 0; i < LENGTH(binds); i++) {
        mount_on_new_folder(binds[i][0], binds[i][1], NULL, MS_BIND | MS_REC);
    }
    mount_on_new_folder("proc", "proc", "proc", MS_NOSUID | MS_NODEV | MS_NOEXEC);
    mount_on_new_folder("devpts", "pts", "devpts", MS_NOSUID | MS_NOEXEC);
}

static void enforce_landlock(void) {
    // Relative paths are in the job's tmpfs. A host may lack some of the others, which are then skipped.
    static const char *const paths[] = {
        ".", "usr", "bin", "lib", "etc", "proc", "pts", "usr/sbin", "usr/share", "usr/local", "usr/include",
        "etc/passwd", "etc/group", "etc/hosts", "etc/ld.so.cache",
        "/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom",
    };
    // Every right of Landlock's first ABI, of which MAKE_SYM is the last.
    struct landlock_ruleset_attr rights = {.handled_access_fs = (LANDLOCK_ACCESS_FS_MAKE_SYM << 1) - 1};
    int ruleset = check(syscall(SYS_landlock_create_ruleset, &rights, sizeof(rights), 0), "Landlock");
    for (size_t i = 0; i < LENGTH(paths); i++) {
        int fd = open(paths[i], O_PATH);
        if (fd < 0 && errno == ENOENT) {
            continue;
        }
        struct landlock_path_beneath_attr rule = {
            .allowed_access = LANDLOCK_ACCESS_FS_READ_FILE,
            .parent_fd = check(fd, paths[i]),
        };
        check(syscall(SYS_landlock_add_rule, ruleset, LANDLOCK_RULE_PATH_BENEATH, &rule, 0), paths[i]);
        close(fd);
    }
    check(syscall(SYS_landlock_restrict_self, ruleset, 0), "enforce the Landlock ruleset");
}

static int job(void *argument) {
    const struct plan *plan = argument;
    if (!plan->cgroup_v2) {
        // Moving one thread through `tasks` avoids the host-wide lock that `cgroup.procs` takes.
        for (size_t i = 0; i < plan->cgroup_count; i++) {
            check(write(plan->cgroups[i].entry_fd, "0", 1), "join a cgroup");
        }
    }
    map_ids();
    bring_up_loopback();
    if (plan->stage >= MOUNTS) {
        mount_filesystems();
    }
    if (plan->stage >= FILTERS) {
        check(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), "no_new_privs");
        enforce_landlock();
        check(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, 0, &plan->filter), "load the seccomp filter");
    }
    _exit(0);
}

static pid_t start_job(struct plan *plan) {
    if (plan->cgroup_v2 && plan->cgroup_count > 0) {
        // Only clone3 can start a process inside a cgroup, which costs much less than moving it there.
        struct clone_args arguments = {
            .flags = NEW_NAMESPACES | CLONE_INTO_CGROUP,
            .exit_signal = SIGCHLD,
            .cgroup = plan->cgroups[0].entry_fd,
        };
        pid_t pid = check(syscall(SYS_clone3, &arguments, sizeof(arguments)), "clone3");
        if (pid == 0) {
            job(plan);
        }
        return pid;
    }
    // The child borrows this process's memory, so that copying it is not counted as a cost of the layers.
    static _Alignas(16) char stack[64 * 1024];
    int flags = NEW_NAMESPACES | CLONE_VM | CLONE_VFORK | SIGCHLD;
    return check(clone(job, stack + sizeof(stack), flags, plan), "clone");
}

static void create_cgroup(struct cgroup *cgroup, bool v2) {
    check(mkdirat(cgroup->parent_fd, cgroup->name, 0755), "create a cgroup");
    int folder_fd = check(openat(cgroup->parent_fd, cgroup->name, O_RDONLY | O_DIRECTORY), "open a cgroup");
    for (size_t i = 0; i < cgroup->limit_count; i++) {
        write_file(folder_fd, cgroup->limits[i].file, cgroup->limits[i].value);
    }
    if (v2) {
        cgroup->entry_fd = folder_fd;
    } else {
        cgroup->entry_fd = check(openat(folder_fd, "tasks", O_WRONLY), "tasks");
        close(folder_fd);
    }
}

static void remove_cgroup(const struct cgroup *cgroup) {
    close(cgroup->entry_fd);
    // A process can still count as a member for a moment after it has been reaped.
    for (int attempt = 0; attempt < REMOVE_ATTEMPTS; attempt++) {
        if (unlinkat(cgroup->parent_fd, cgroup->name, AT_REMOVEDIR) == 0) {
            return;
        }
        if (errno != EBUSY) {
            break;
        }
        usleep(1000);
    }
    check(-1, "remove a cgroup");
}

static void run_job(struct plan *plan) {
    for (size_t i = 0; i < plan->cgroup_count; i++) {
        create_cgroup(&plan->cgroups[i], plan->cgroup_v2);
    }
    int status;
    check(waitpid(start_job(plan), &status, 0), "waitpid");
    for (size_t i = 0; i < plan->cgroup_count; i++) {
        remove_cgroup(&plan->cgroups[i]);
    }
    require(status == 0, "a job's layers could not be built");
}

static struct sock_fprog read_filter(const char *path) {
    static struct sock_filter instructions[BPF_MAXINSNS];
    int fd = check(open(path, O_RDONLY), path);
    size_t bytes = check(read(fd, instructions, sizeof(instructions)), path);
    close(fd);
    return (struct sock_fprog){.len = bytes / sizeof(*instructions), .filter = instructions};
}

static void parse_cgroups(struct plan *plan, char **words) {
    for (; *words != NULL; words++) {
        char *word = *words;
        if (word[0] == '/') {
            require(plan->cgroup_count < MAX_CGROUPS, "too many cgroups");
            struct cgroup *cgroup = &plan->cgroups[plan->cgroup_count++];
            char *slash = strrchr(word, '/');
            *slash = '\0';
            cgroup->parent_fd = check(open(word, O_PATH), word);
            cgroup->name = slash + 1;
        } else {
            char *equals = strchr(word, '=');
            require(equals != NULL && plan->cgroup_count > 0, "expected FILE=VALUE after a cgroup's folder");
            struct cgroup *cgroup = &plan->cgroups[plan->cgroup_count - 1];
            require(cgroup->limit_count < MAX_LIMITS, "too many limits");
            *equals = '\0';
            cgroup->limits[cgroup->limit_count++] = (struct limit){.file = word, .value = equals + 1};
        }
    }
}

// Every job copies its parent's mount table, so move to a private one without the many mounts under /sys.
// Descriptors that are already open on cgroups keep working.
static void shrink_mount_table(void) {
    check(unshare(CLONE_NEWNS), "unshare");
    check(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), "make the mounts private");
    if (umount2("/sys", MNT_DETACH) < 0 && errno != EINVAL && errno != ENOENT) {
        check(-1, "detach /sys");
    }
}

int main(int argc, char **argv) {
    require(argc >= 4, "usage: layers STAGE JOBS FILTER [CGROUP_VERSION [FOLDER | FILE=VALUE]...]");
    struct plan plan = {.stage = atoi(argv[1]), .filter = read_filter(argv[3])};
    if (plan.stage >= CGROUPS && argc > 4) {
        plan.cgroup_v2 = atoi(argv[4]) == 2;
        parse_cgroups(&plan, argv + 5);
    }
    shrink_mount_table();
    for (int left = atoi(argv[2]); left > 0; left--) {
        run_job(&plan);
    }
    return 0;
}
