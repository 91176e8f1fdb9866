!> The witness of obstacles.f90 for an equation that was not solved, in the caller's terms.
module diagnosis
   use balancing, only: load_scaled
   use cycles, only: scale_cycle
   use dense_dp, only: times
   use hautus, only: weakest_direction
   use hidden_modes, only: controlled_pair, dual_pair, is_on_boundary, speed_of, splitting_share
   use kinds, only: dp
   use obstacles, only: find_obstacle, indefinite_weight, witness
   use pencils, only: extended_pencil
   use problems, only: riccati_problem
   use requests, only: request
   use rescaling, only: diagonal_scaling, unscaled_poles
   use stage_lists, only: stage_data, unpack_stages
   use vocabulary, only: boundary_obstacle, cyclic_equation, uncontrollable_obstacle, &
                         unobservable_obstacle
   implicit none
   private
   public :: diagnose

   !> A mode of an algebraic equation comes with its vector, as the `direction`: the left one if it
   !> is uncontrollable, and the right one if it is unobservable.
   type, public, extends(witness) :: report
      !> How many of the modes lie on the stability boundary.
      integer :: undamped = 0
      !> Below this, the frequency of a mode is rounding.
      real(dp) :: resolution = 0
      !> The letter of the weight that lets the cost be negative, or a blank.
      character(1) :: weight = " "
   end type report

contains

   !> Every attempt has ended, with the status `failure`.
   type(report) function diagnose(packed, options, failure) result(found)
      real(dp), intent(in), contiguous :: packed(:)
      type(request), intent(in) :: options
      integer, intent(in) :: failure
      type(riccati_problem), allocatable :: stages(:)
      type(stage_data) :: data
      type(diagonal_scaling) :: scaling
      integer :: k

      if (options%equation == cyclic_equation) then
         call unpack_stages(packed, options, data)
         call scale_cycle(data, options%embedded, stages, scaling)
      else
         allocate (stages(1))
         call load_scaled(packed, options, .true., stages(1), scaling)
      end if
      found%witness = find_obstacle(stages, options, failure, scaling)
      do k = 1, size(stages)
         if (found%weight == " ") found%weight = indefinite_weight(stages(k))
      end do
      if (size(found%direction) > 0) found%direction = in_units(found%direction, scaling%input)
      if (size(found%modes) == 0) return
      call add_vector(stages, options%embedded, scaling, found)
      found%undamped = count(is_on_boundary(found%modes, stages(1)))
      found%resolution = scale(splitting_share*speed_of(stages(1)), -scaling%time)
      found%modes = unscaled_poles(found%modes, scaling%time)
   end function diagnose

   !> An embedding has each mode and its conjugate, so this also keeps only the caller's own.
   subroutine add_vector(stages, embedded, scaling, found)
      type(riccati_problem), intent(in) :: stages(:)
      logical, intent(in) :: embedded
      type(diagonal_scaling), intent(in) :: scaling
      type(report), intent(inout) :: found
      type(riccati_problem) :: pair
      real(dp) :: gaps(size(found%modes))
      integer :: k
      logical :: is_dual, is_own(size(gaps)), ok

      is_dual = found%obstacle == unobservable_obstacle .and. size(stages) == 1
      pair = controlled_pair(stages(1))
      if (all(found%obstacle /= [uncontrollable_obstacle, unobservable_obstacle])) then
         if (.not. embedded .or. found%obstacle /= boundary_obstacle .or. size(stages) > 1) return
         pair = embedded_pencil(stages(1))
      else if (size(stages) > 1) then
         pair%b = pair%b(:, :0)
         do k = 2, size(stages)
            pair%a = times("NN", pair%a, stages(k)%a)
         end do
      else if (is_dual) then
         call dual_pair(stages(1), pair, ok)
      end if
      if (embedded) then
         do k = 1, size(gaps)
            call test_mode(k)
         end do
         is_own = .false.
         do k = 1, (size(gaps) + 1)/2
            is_own(minloc(gaps, 1, .not. is_own)) = .true.
         end do
         found%modes = pack(found%modes, is_own)
      end if
      call test_mode(1)
      if (found%obstacle == boundary_obstacle) found%direction = found%direction(:0)
      found%direction = in_units(found%direction, merge(scaling%column, -scaling%row, is_dual))

   contains

      subroutine test_mode(i)
         integer, intent(in) :: i

         call weakest_direction(pair, merge(conjg(found%modes(i)), found%modes(i), is_dual), &
                                embedded, gaps(i), found%direction)
      end subroutine test_mode
   end subroutine add_vector

   !> The extended pencil as a pair without inputs, with all the real parts first.
   type(riccati_problem) function embedded_pencil(p) result(pair)
      type(riccati_problem), intent(in) :: p
      real(dp), allocatable :: m(:, :), l(:, :)
      integer :: order(2*p%n + p%m), i

      call extended_pencil(p, m, l)
      associate (n => p%n, states => [(i, i=1, p%n/2)], inputs => [(2*p%n + i, i=1, p%m/2)])
         order = [states, n + states, inputs, n/2 + states, n + n/2 + states, p%m/2 + inputs]
      end associate
      pair = riccati_problem(size(order), 0, p%discrete)
      pair%a = m(order, order)
      pair%e = l(order, order)
      pair%b = m(:, :0)
   end function embedded_pencil

   !> A multiple of the vector with entry i times 2^exponents(i).
   pure function in_units(vector, exponents)
      complex(dp), intent(in) :: vector(:)
      integer, intent(in) :: exponents(:)
      complex(dp) :: in_units(size(vector))

      ! The units must not make much of what rounding has left in an entry that is zero.
      associate (own => exponents(:size(vector)), &
                 counts => abs(vector) > 1e-12_dp*maxval(abs(vector)))
         in_units = 0
         where (counts) in_units = vector*scale(1.0_dp, min(0, own - maxval(own, counts)))
      end associate
   end function in_units
end module diagnosis
