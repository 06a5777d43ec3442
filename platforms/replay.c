/* Runs one kernel call from standard input, for a build that only an emulator can run. test_arm.py has the format. */
#include <dlfcn.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static int64_t next(void) {
    int64_t number;
    if (fread(&number, 8, 1, stdin) != 1) exit(2);
    return number;
}

int main(int count, char **words) {
    int (*kernel)(void *) = dlsym(dlopen(words[1], RTLD_NOW), words[2]);
    int64_t job[64] = {2, 0}, sizes[64] = {0}, fields = 2 + next();
    for (int i = 2; i < fields; i++) {
        job[i] = next();
        if ((sizes[i] = next()) > 0) {
            job[i] = (int64_t)malloc(sizes[i]);
            if (fread((void *)job[i], sizes[i], 1, stdin) != 1) return 2;
        }
    }
    if (kernel(job)) return 1;
    for (int i = 2; i < fields; i++) fwrite((void *)job[i], 1, sizes[i], stdout);
}
