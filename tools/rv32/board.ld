/* The C library's own script is for a small board. This one has room for any model. */
ENTRY(_start)
SECTIONS {
    . = 0x10000;
    .text : { *(.text*) *(.rodata* .srodata*) }
    . = ALIGN(0x1000);
    .data : { *(.data* .sdata*) }
    .bss : { *(.sbss* .bss*) }
}
