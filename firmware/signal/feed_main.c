/* Answers a stream's requests from one file into another, as the harness does over its link. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "muforge_feed.h"

typedef char header_gives_the_size_of_the_state[FEED_STATE_BYTES == STATE_BYTES ? 1 : -1];

int main(int count, char **paths) {
    static feed_request request;
    static feed_reply reply;
    FILE *requests = count == 3 ? fopen(paths[1], "rb") : NULL;
    FILE *replies = requests ? fopen(paths[2], "wb") : NULL;
    /* The state ends where its block does, and has no more alignment than its type needs. */
    char *block = replies ? malloc(4 + MUFORGE_FEED_ARENA_BYTES) : NULL;
    if (!block) {
        return 1;
    }
    memset(block, 0xA5, 4 + MUFORGE_FEED_ARENA_BYTES);
    while (fread(&request, sizeof request, 1, requests) == 1) {
        muforge_feed_invoke(&request, &reply, block + 4);
        fwrite(&reply, sizeof reply, 1, replies);
    }
    free(block);
    return fclose(requests) || fclose(replies);
}
