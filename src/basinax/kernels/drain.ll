; Takes a queue of samples through a program. A lane that is done hands in its state, and takes the next sample.
; A column is an array of the caller's: its address, its rows, the bytes from one row to the next and from one
; sample to the next, and its first row in the workspace.
%Column = type { ptr, i64, i64, i64, i64 }

define internal void @copy(ptr %to, i64 %to_stride, ptr %from, i64 %from_stride, i64 %count) alwaysinline {
entry:
  br label %next
next:
  %index = phi i64 [0, %entry], [%following, %next]
  %source = phi ptr [%from, %entry], [%later_source, %next]
  %target = phi ptr [%to, %entry], [%later_target, %next]
  %value = load i64, ptr %source
  store i64 %value, ptr %target
  %later_source = getelementptr i8, ptr %source, i64 %from_stride
  %later_target = getelementptr i8, ptr %target, i64 %to_stride
  %following = add i64 %index, 1
  %more = icmp ult i64 %following, %count
  br i1 %more, label %next, label %end
end:
  ret void
}

; Between one sample of some columns and one lane of the workspace.
define internal void @exchange(ptr %work, ptr %columns, i64 %count, i64 %sample, i64 %lane, i1 %inwards) alwaysinline {
entry:
  br label %head
head:
  %index = phi i64 [0, %entry], [%following, %in], [%following, %out]
  %more = icmp ult i64 %index, %count
  br i1 %more, label %one, label %end
one:
  %following = add i64 %index, 1
  %place = getelementptr %Column, ptr %columns, i64 %index
  %column = load %Column, ptr %place
  %address = extractvalue %Column %column, 0
  %rows = extractvalue %Column %column, 1
  %row_stride = extractvalue %Column %column, 2
  %sample_stride = extractvalue %Column %column, 3
  %home = extractvalue %Column %column, 4
  %offset = mul i64 %sample, %sample_stride
  %outside = getelementptr i8, ptr %address, i64 %offset
  %inside = getelementptr [$LANES x i64], ptr %work, i64 %home, i64 %lane
  br i1 %inwards, label %in, label %out
in:
  call void @copy(ptr %inside, i64 $ROW_BYTES, ptr %outside, i64 %row_stride, i64 %rows)
  br label %head
out:
  call void @copy(ptr %outside, i64 %row_stride, ptr %inside, i64 $ROW_BYTES, i64 %rows)
  br label %head
end:
  ret void
}

; It runs the samples from `from` up to `count`. The first `varying` inputs differ from sample to sample.
; The others are read only once for each lane.
define void @drain(ptr %work, i64 %from, i64 %count, ptr %inputs, i64 %all, i64 %varying, ptr %outputs,
                   i64 %results, ptr %log, ptr %log_rows, i64 %log_stride, ptr %cancelled) nounwind {
entry:
  %held = alloca [$LANES x i64]
  store <$LANES x i64> splat (i64 -1), ptr %held, align 8
  %news = getelementptr [$LANES x i64], ptr %work, i64 $NEW
  %dones = getelementptr [$LANES x i64], ptr %work, i64 $DONE
  %slots = getelementptr [$LANES x i64], ptr %work, i64 $SLOT
  %records = getelementptr [$LANES x i64], ptr %work, i64 $RECORD
  %last = sub i64 %count, 1
  br label %attend

attend:
  %asking = phi i$LANES [-1, %entry], [%at_once, %begin], [%stopped, %advance]
  %were_live = phi i$LANES [0, %entry], [%live, %begin], [%live, %advance]
  %first = phi i64 [%from, %entry], [%queue, %begin], [%queue, %advance]
  store <$LANES x i64> zeroinitializer, ptr %news, align 8
  br label %lane
lane:
  %waiting = phi i$LANES [%asking, %attend], [%others, %served]
  %so_far = phi i$LANES [%were_live, %attend], [%live, %served]
  %next = phi i64 [%first, %attend], [%queue, %served]
  %lowest = call i$LANES @llvm.cttz(i$LANES %waiting, i1 true)
  %widened = zext i$LANES %lowest to i128  ; there may be as many as 64 lanes
  %index = trunc i128 %widened to i64
  %bit = shl i$LANES 1, %lowest
  %others = xor i$LANES %waiting, %bit
  %holder = getelementptr i64, ptr %held, i64 %index
  %sample = load i64, ptr %holder
  %empty = icmp slt i64 %sample, 0
  br i1 %empty, label %fill, label %occupied
occupied:
  %slot_place = getelementptr i64, ptr %slots, i64 %index
  %slot = load i64, ptr %slot_place
  %silent = icmp slt i64 %slot, 0
  br i1 %silent, label %recorded, label %record
record:
  %row_place = getelementptr i64, ptr %log_rows, i64 %sample
  %row = load i64, ptr %row_place
  %row_offset = mul i64 %row, %log_stride
  %page = getelementptr i8, ptr %log, i64 %row_offset
  %line = getelementptr [$WIDTH x i64], ptr %page, i64 %slot
  %values = getelementptr i64, ptr %records, i64 %index
  call void @copy(ptr %line, i64 8, ptr %values, i64 $ROW_BYTES, i64 $WIDTH)
  br label %recorded
recorded:
  %done_place = getelementptr i64, ptr %dones, i64 %index
  %done = load i64, ptr %done_place
  %goes_on = icmp eq i64 %done, 0
  br i1 %goes_on, label %served, label %hand_in
hand_in:
  call void @exchange(ptr %work, ptr %outputs, i64 %results, i64 %sample, i64 %index, i1 false)
  br label %fill
fill:
  ; With the queue empty a lane repeats the last sample, for nobody, so that it meets only numbers that do occur.
  %wanted = phi i64 [%all, %lane], [%varying, %hand_in]
  %any_left = icmp ult i64 %next, %count
  %taken = select i1 %any_left, i64 %next, i64 %last
  call void @exchange(ptr %work, ptr %inputs, i64 %wanted, i64 %taken, i64 %index, i1 true)
  store i64 %taken, ptr %holder
  %new_place = getelementptr i64, ptr %news, i64 %index
  store i64 -1, ptr %new_place
  %with = or i$LANES %so_far, %bit
  %without = xor i$LANES %with, %bit
  %refilled = select i1 %any_left, i$LANES %with, i$LANES %without
  %following = add i64 %next, 1
  br label %served
served:
  %live = phi i$LANES [%so_far, %recorded], [%refilled, %fill]
  %queue = phi i64 [%next, %recorded], [%following, %fill]
  %all_served = icmp eq i$LANES %others, 0
  br i1 %all_served, label %resume, label %lane

resume:
  %flag = load atomic i8, ptr %cancelled monotonic, align 1
  %abandoned = icmp ne i8 %flag, 0
  %drained = icmp eq i$LANES %live, 0
  %finished = or i1 %drained, %abandoned
  br i1 %finished, label %end, label %running
running:
  %unchanged = icmp eq i64 %queue, %first
  br i1 %unchanged, label %advance, label %begin
begin:
  call void @hoist(ptr %work)
  %begun = call i$LANES @begin(ptr %work)
  %at_once = and i$LANES %begun, %live
  %none_at_once = icmp eq i$LANES %at_once, 0
  br i1 %none_at_once, label %advance, label %attend
advance:
  %advanced = call i$LANES @advance(ptr %work)
  %stopped = and i$LANES %advanced, %live
  %none_stopped = icmp eq i$LANES %stopped, 0
  br i1 %none_stopped, label %advance, label %attend
end:
  ret void
}
