/* Answers a stream's requests from stdin on stdout, as the verify harness does over its link. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "muforge_feed.h"

typedef char header_gives_the_size_of_the_state[MUFORGE_FEED_ARENA_BYTES == STATE_BYTES ? 1 : -1];

int main(void) {
    static feed_request request;
    static feed_reply reply;
    /* The state ends where its block does, and has no more alignment than its type needs. */
    char *block = memset(malloc(4 + STATE_BYTES), 0xA5, 4 + STATE_BYTES);
    while (fread(&request, sizeof request, 1, stdin) == 1) {
        muforge_feed_invoke(&request, &reply, block + 4);
        fwrite(&reply, sizeof reply, 1, stdout);
    }
    free(block);
    return 0;
}
