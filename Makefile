# make.py does the work, so that `python make.py TARGET` is the same where there is no make.
PYTHON ?= python3
TARGETS := demo test lint wheels setup

.PHONY: $(TARGETS)
.NOTPARALLEL:

$(TARGETS):
	@$(PYTHON) make.py $@
