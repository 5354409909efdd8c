#include <stddef.h>

void receive(void *data, size_t size);
void send(const void *data, size_t size);

/* Instructions are counted from the first mark to the second. */
void mark(void);

/* Written for each model. */
void run(void);
