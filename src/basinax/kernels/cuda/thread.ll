; One thread takes samples from a queue, and runs each through the program. `launching.py` writes the plan:
; the queue, the count, the fuel, the log, and then a `Source` for each input row and an address for each output row.

; The value of sample k is at (k + skip) / run % period. That covers a constant, a grid's axis and a plain row.
; Once fetched, it is also at k & mask in its home. That is a row of its own only for an axis.
%Source = type { ptr, i32, i32, i32, i32, ptr }

define internal i64 @fetch(ptr %sources, i64 %row, i32 %sample) alwaysinline {
entry:
  %place = getelementptr %Source, ptr %sources, i64 %row
  %source = load %Source, ptr %place, align 8
  %values = extractvalue %Source %source, 0
  %skip = extractvalue %Source %source, 1
  %run = extractvalue %Source %source, 2
  %period = extractvalue %Source %source, 3
  %shifted = add i32 %sample, %skip
  %turn = udiv i32 %shifted, %run
  %index = urem i32 %turn, %period
  %wide = zext i32 %index to i64
  %address = getelementptr i64, ptr %values, i64 %wide
  %value = load i64, ptr %address, align 8
  %home = extractvalue %Source %source, 5
  %is_home = icmp eq ptr %home, %values
  br i1 %is_home, label %end, label %spell
spell:
  %own = getelementptr i64, ptr %home, i32 %sample
  store i64 %value, ptr %own, align 8
  br label %end
end:
  ret i64 %value
}

define internal double @reread(ptr %sources, i64 %row, i32 %sample) alwaysinline {
  %mask_place = getelementptr %Source, ptr %sources, i64 %row, i32 4
  %home_place = getelementptr %Source, ptr %sources, i64 %row, i32 5
  %mask = load i32, ptr %mask_place, align 4
  %home = load ptr, ptr %home_place, align 8
  %index = and i32 %sample, %mask
  %address = getelementptr double, ptr %home, i32 %index
  %value = load double, ptr %address, align 8
  ret double %value
}

; A row that nobody wants has no address.
define internal void @hand_in(ptr %targets, i64 %row, i64 %sample, i64 %value) alwaysinline {
entry:
  %place = getelementptr ptr, ptr %targets, i64 %row
  %target = load ptr, ptr %place, align 8
  %unwanted = icmp eq ptr %target, null
  br i1 %unwanted, label %end, label %write
write:
  %address = getelementptr i64, ptr %target, i64 %sample
  store i64 %value, ptr %address, align 8
  br label %end
end:
  ret void
}

; It is one loop and not two, so that a thread that is done need not wait for the rest of its warp.
define ${CONVENTION}void @drain(ptr %plan) nounwind {
entry:
$WORKSPACE
  %count_place = getelementptr i64, ptr %plan, i64 1
  %fuel_place = getelementptr i64, ptr %plan, i64 2
  %log_place = getelementptr i64, ptr %plan, i64 3
  %sources = getelementptr i64, ptr %plan, i64 4
  %targets = getelementptr %Source, ptr %sources, i64 $SOURCES
  %full = load i32, ptr %fuel_place, align 8
  br label %turn
turn:
  %is_idle = phi i1 [true, %entry], [%done, %next]
  %held = phi i32 [0, %entry], [%sample, %next]
  %fuel = phi i32 [%full, %entry], [%less, %next]
  br i1 %is_idle, label %idle, label %advance
idle:
  %spent = icmp slt i32 %fuel, 1
  br i1 %spent, label %end, label %claim
claim:
  %claimed = atomicrmw add ptr %plan, i32 1 monotonic, align 8
  %count = load i32, ptr %count_place, align 8
  %any_left = icmp ult i32 %claimed, %count
  br i1 %any_left, label %begin, label %end
begin:
  call void @read(ptr %work, ptr %sources, i32 %claimed)
  call void @hoist(ptr %work)
  %at_once = call i1 @begin(ptr %work)
  br label %advanced
advance:
  %attention = call i1 @advance(ptr %work)
  br label %advanced
advanced:
  %asks = phi i1 [%at_once, %begin], [%attention, %advance]
  %sample = phi i32 [%claimed, %begin], [%held, %advance]
  %index = zext i32 %sample to i64
  %slot = call i64 @slot(ptr %work)
  %silent = icmp slt i64 %slot, 0
  br i1 %silent, label %recorded, label %record
record:
  %log = load ptr, ptr %log_place, align 8
  %short = load i32, ptr %count_place, align 8
  %stride = zext i32 %short to i64
  %first_row = mul i64 %slot, $WIDTH
  %offset = mul i64 %first_row, %stride
  %page = getelementptr i64, ptr %log, i64 %offset
  %line = getelementptr i64, ptr %page, i64 %index
  call void @record(ptr %work, ptr %line, i64 %stride)
  br label %recorded
recorded:
  %flag = call i64 @done(ptr %work)
  %done = icmp ne i64 %flag, 0
  br i1 %done, label %write, label %next
write:
  call void @write(ptr %work, ptr %targets, i64 %index)
  br label %next
next:
  %less = sub i32 %fuel, 1
  br label %turn
end:
  ret void
}
