# `make cross-test`. Each harness must pass under qemu-user, and print the digest that it prints on
# this machine: then the bytes on the wire are the same.
TARGETS := aarch64-linux-gnu arm-linux-gnueabihf s390x-linux-gnu
HARNESSES := hostile link coding

FIELD := $(wildcard native/core/field/*.c)
SHARED := $(wildcard native/core/*/*.c) tests/native/random_inputs.c \
	$(filter-out $(HARNESSES:%=tests/fuzz/%.c),$(wildcard tests/fuzz/*.c))
# No harness runs these, but they must compile without a warning.
SYSTEM := $(wildcard native/udp/*.c native/cipher/*.c)
HEADERS := $(wildcard native/*/*.h native/core/*/*.h tests/fuzz/*.h)
FLAGS := -std=c11 -O3 -Wall -Wextra -Werror $(addprefix -I,$(sort $(dir $(HEADERS))))

.PHONY: all $(TARGETS)
.DELETE_ON_ERROR:
.SECONDARY:
all: $(TARGETS)

# The arguments are a folder, its compiler, and what runs its programs.
define BUILD
$1/%.o: %.c $(HEADERS)
	@mkdir -p $$(@D)
	@$2 $(FLAGS) -c $$< -o $$@

$1/kernels: $1/tests/native/kernels.o $(FIELD:%.c=$1/%.o)
	@$2 -static $$^ -o $$@

$(HARNESSES:%=$1/%): $1/%: $1/tests/fuzz/%.o $(SHARED:%.c=$1/%.o)
	@$2 -static $$^ -lm -o $$@

$1/%.digest: $1/%
	$3 $$< >$$@
endef

# The arguments are a target, and its emulator.
define CHECK
$(call BUILD,build/cross/$1,$1-gcc,$2)

$1: build/cross/$1/kernels $(SYSTEM:%.c=build/cross/$1/%.o) \
		$(foreach where,here $1,$(HARNESSES:%=build/cross/$(where)/%.digest))
	$2 $$< $(if $(filter aarch64-%,$1),neon,portable)
	@for name in $(HARNESSES); do \
		diff build/cross/here/$$$$name.digest build/cross/$1/$$$$name.digest || exit; \
		echo "$1 $$$$name: $$$$(cat build/cross/$1/$$$$name.digest)"; \
	done
endef

$(eval $(call BUILD,build/cross/here,gcc,))
$(foreach target,$(TARGETS),$(eval $(call CHECK,$(target),qemu-$(firstword $(subst -, ,$(target))))))
