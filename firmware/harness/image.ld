/* The image for any board; memory.ld, written for each build, gives FLASH and RAM.
 *
 * Whatever does not come from the harness's own objects goes into the .model sections, library
 * routines included, so their sizes are the model's flash and static RAM. */
INCLUDE memory.ld
ENTRY(reset_handler)

HARNESS_STACK_BYTES = 512;
MODEL_STACK_LEAST = 256;
MODEL_STACK_MOST = 32K;

SECTIONS
{
    /* NXP's chips take words up to 0x410 for protection settings. These values leave them open. */
    .vectors : { KEEP(*(.vectors)) . = 0x40C; LONG(0xFFFFFFFE) } > FLASH = 0xFF
    .harness : { harness.o(.text .text.* .rodata .rodata.*) } > FLASH
    .model : { *(.text .text.* .rodata .rodata.*) } > FLASH

    /* First in RAM, so that an overflow runs into no data. It has all the RAM that is left. */
    .model_stack (NOLOAD) : {
        model_stack_start = .;
        . += model_stack_bytes;
        model_stack_end = .;
    } > RAM
    .model_data : ALIGN(4) { data_start = .; *(.data .data.*) . = ALIGN(4); data_end = .; } > RAM AT > FLASH
    .harness_bss (NOLOAD) : { harness.o(.bss .bss.*) } > RAM
    .model_bss (NOLOAD) : { *(.bss .bss.* COMMON) } > RAM
    .harness_stack (NOLOAD) : ALIGN(8) {
        bss_end = .;
        . += HARNESS_STACK_BYTES;
        harness_stack_end = .;
    } > RAM

    /DISCARD/ : { *(.ARM.exidx*) }
}

data_image = LOADADDR(.model_data);
ram_taken = SIZEOF(.model_data) + SIZEOF(.harness_bss) + SIZEOF(.model_bss) + HARNESS_STACK_BYTES + 64;
model_stack_bytes = MAX(MODEL_STACK_LEAST, MIN(MODEL_STACK_MOST, LENGTH(RAM) - MIN(ram_taken, LENGTH(RAM)))) & ~15;
