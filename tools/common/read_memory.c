/* Nothing but reading memory. timing.py compiles and times this. */
#include <stddef.h>
#include <stdint.h>

typedef uint64_t Line[8];

/* One word of a cache line is enough to fetch it. Some cores do better with several streams. */
uint64_t read_memory(const Line *lines, size_t count, size_t streams) {
    const size_t each = count / streams;
    uint64_t seen = 0;
    for (size_t i = 0; i < each; i++)
        for (size_t stream = 0; stream < streams; stream++)
            seen |= lines[stream * each + i][0];
    return seen;
}
